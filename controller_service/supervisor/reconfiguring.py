"""Works out what new settings need before they are applied. Runs in the worker; refuses what cannot work."""

from collections.abc import Mapping

import numpy as np

from controller_service.supervisor.knowledge import Base, Knowledge, learn_plant
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.steady_state import nearest_rest
from controller_service.support.arrays import Array
from controller_service.support.errors import InputError

_TOLERANCE = 0.02
"""Spans by which the plant may rest away from a set point that still counts as reached."""
_INPUT_RESERVE = 0.02


def _listed(names: list[str], values: Array) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in zip(names, values, strict=True))


def rest_for(knowledge: Knowledge, settings: Settings, chosen: Mapping[int, float]) -> Array:
    """The steady [x; u; v] with the chosen states at their values and the others as near their set points as can be."""
    n, wanted = knowledge.predictor.dynamics.n, settings.point
    weight = np.concatenate([np.full(n, 0.01), np.full(len(wanted) - n, 1e-4)])
    wanted[list(chosen)], weight[list(chosen)] = list(chosen.values()), 1.0
    rest = nearest_rest(knowledge.predictor.about(-knowledge.point), settings, wanted, weight)
    if (np.abs(rest - wanted)[:n] > _TOLERANCE * settings.x.spans)[list(chosen)].any():
        raise InputError(
            f"x.setpoint is unreachable: with {len(wanted) - n} inputs the plant cannot rest there; the nearest "
            f"rest is {_listed(settings.x.names, rest[:n])}. Name only the states to move, and the others will follow"
        )
    low, high = np.maximum(settings.x.low, settings.x.envelope[0]), np.minimum(settings.x.high, settings.x.envelope[1])
    if ((rest[:n] < low) | (rest[:n] > high)).any():
        cause = "which is beyond the limits or the safe envelope"
        raise InputError(
            f"x.setpoint is unreachable: the plant would rest at {_listed(settings.x.names, rest[:n])}, {cause}"
        )
    require_room(settings, rest)
    return rest


def require_room(settings: Settings, rest: Array) -> None:
    """Refuses a rest that leaves an input no room to regulate."""
    (low, high), inputs = settings.input_limits, rest[settings.sizes[0] :]
    reserve = _INPUT_RESERVE * np.concatenate([settings.u.spans, settings.v.spans])
    if ((inputs < low + reserve) | (inputs > high - reserve)).any():
        needed = _listed(settings.u.names + settings.v.names, inputs)
        raise InputError(f"x.setpoint is unreachable: it needs {needed}, which is at or beyond the limits")


def relearn_for(rows: Array, settings: Settings, base: Base, settled_from: int) -> Knowledge:
    """The gain for new weights or a new operating point, from the stored samples."""
    try:
        return learn_plant(rows, settings, base, settled_from, first=False)
    except InputError as error:
        raise InputError(f"the stored samples give no usable gain for these settings: {error}") from None
