"""Goes on from an earlier `Result`. Paths that had stopped or failed stay as they were."""

from dataclasses import replace

import numpy as np

from emsde._graph.nodes import TIME
from emsde._graph.traversal import depends, is_opaque
from emsde._model.dynamics import Dynamics
from emsde._run.job import Outcome
from emsde._simulate.result import Result
from emsde._stages.stage import STATE
from emsde._types import Flags


def paths_of(earlier: Result, paths: int) -> int:
    if paths not in (1, len(earlier.final)) and len(earlier.final) > 1:
        raise ValueError(f"x0 is a Result of {len(earlier.final):,} paths, but paths={paths:,}; leave paths out")
    return max(paths, len(earlier.final))


def running_part(earlier: Result) -> Result:
    """Replaces each path that has ended by one that goes on, so that it does no harm in the next run."""
    has_ended = earlier.stopped | earlier.failed
    stand_in = np.nan_to_num(earlier.final[has_ended.argmin()], posinf=0, neginf=0)
    nowhere = np.zeros_like(has_ended)
    return replace(
        earlier, final=np.where(has_ended[:, None], stand_in, earlier.final), stopped=nowhere, failed=nowhere
    )


def restore_ended(out: Outcome, earlier: Result) -> Flags:
    """Puts the ended paths back as they were, and says which they are."""
    paths = len(out.carried)
    has_ended = np.broadcast_to(earlier.stopped | earlier.failed, paths)
    own = np.flatnonzero(has_ended) % len(earlier.final)
    out.carried[has_ended] = np.where(earlier.failed[own, None], np.nan, 0)
    out.slot(STATE)[has_ended] = earlier.final[own]
    out.saved[has_ended] = earlier.final[own, None]
    out.stop_index[has_ended], out.steps_taken[has_ended] = earlier.stop_index[own], 0
    out.stop_time[has_ended] = earlier.stop_time[own]
    return has_ended


def depends_on_time(dynamics: Dynamics) -> bool:
    """Nothing is known of functions that were not traced, so the answer for those is False."""
    coefficients = dynamics.visible.equation.coefficients
    return not is_opaque(coefficients) and depends(coefficients, [TIME])
