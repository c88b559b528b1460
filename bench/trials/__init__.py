"""Random problems with known answers, without end. They test whether a converged answer and its slopes are true.

`python -m trials FIRST COUNT`, run in bench/, tries the problems with those seeds. A third argument asks for another
kind: `curve`, `cdf`, `pdf`, `hitting`, `plane` for windows and obstacles, or `layers` for noise that jumps.
The rules of the estimators were tuned on
seeds below 11,000, so a verdict takes others.
"""
