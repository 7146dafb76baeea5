"""How far the probes of column scaling are pursued, before another offer gets its turn."""

from __future__ import annotations

import numpy as np

from ...backends.base import Host
from ..evidence import Evidence, Inquiry
from ..probe import PROBES
from ..situation import Situation

#: This many probes cost about one solve. Unscaled steps cost as many solves as the column norms are spread.
_PROBES_A_SOLVE, _AFFORDABLE_PROBES = 4, 32
#: This many are drawn whatever the next offer costs.
_FEW_PROBES = 16
#: Work may cost this many times as much as the next offer, since that may fail.
OVERRUN = 2
#: With nothing to move on to, the probes leave this share of the passes to an iteration that needs none.
_LEFT_OVER = 0.25
#: The steps that a price assumes where nothing has shown the conditioning.
USUAL_STEPS = 75
#: The calls that surround the steps.
_CALLS = 60


def steps_seconds(situation: Situation, count: float, probing: bool = True) -> float:
    costs = situation.costs
    return count * costs.fused_step(costs.k + PROBES * probing) + _CALLS * costs.speeds.call


def pursue(situation: Situation) -> Evidence | None:
    """What the probes show; x makes its way in their sweeps. None if they fail, or are left for a cheaper offer.

    If they are left, their offer stays open, at the price of the steps that they still need.
    """
    run, costs, norms = situation.run, situation.costs, situation.column_norms
    inquiry = situation.inquiry = situation.inquiry or Inquiry(situation, norms)
    patience = situation.patience * costs.bare_step / costs.fused_step(costs.k + PROBES)
    left, spare, first = run.monitor.max_passes - run.matrix.passes, situation.spare_passes, inquiry.first

    def by_spread(involved: Host) -> float:
        spread = (theirs := norms[0].compress(involved)).max(initial=0) / theirs.min(initial=np.inf)
        return max(_PROBES_A_SOLVE * spread, _AFFORDABLE_PROBES)

    def most_vectors(involved: Host) -> float:
        by_price = OVERRUN * _PROBES_A_SOLVE * patience / max(first.steps, 1)
        return min(by_spread(involved), max(by_price, _FEW_PROBES))

    most_steps = first.steps + (1 - _LEFT_OVER) * left
    found = inquiry.pursue(min(patience, spare), most_steps, most_vectors)
    if found is None and patience < np.inf and first.steps < most_steps:
        needed = np.inf if spare < patience else first.worth  # passes ran short, however cheap they are
    elif (spanned := found and found.spanned) and spanned.wanted <= min(by_spread(spanned.involved), spanned.capacity):
        needed = spanned.wanted / _PROBES_A_SOLVE * max(first.steps, 1)
    else:
        return found
    situation.reopened["columns"] = steps_seconds(situation, needed)
    return None
