"""Random problems with known answers, without end. They test whether a converged answer and its slopes are true.

`python -m trials FIRST COUNT`, run in bench/, tries the problems with those seeds. A third argument, `plane`, asks for
windows and obstacles in place of problems on a line. The rules of the estimators were tuned on seeds below 11,000, so a
verdict takes others.
"""
