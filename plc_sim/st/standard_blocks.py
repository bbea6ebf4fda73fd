"""The standard timers, edge detectors, counters and latches.

Each is a function from the time and the instance's variables to the new values of all but its inputs.
"""

from collections.abc import Callable
from typing import Any

from plc_sim.st.datatypes import BOOL, INT, TIME, Block, Field, Interface, Role, Store
from plc_sim.st.machine import Machine

State = tuple[Any, ...]


def _on_delay(now: int, on: bool, preset: int, q: bool, elapsed: int, was_on: bool, start: int) -> State:
    if not on:
        return False, 0, False, start
    if not was_on:
        start = now
    return now - start >= preset, _elapsed(now, start, preset), True, start


def _off_delay(now: int, on: bool, preset: int, q: bool, elapsed: int, was_on: bool, start: int) -> State:
    if on:
        return True, 0, True, start
    if was_on:
        start = now
    if q:
        q, elapsed = now - start < preset, _elapsed(now, start, preset)
    return q, elapsed, False, start


def _pulse(now: int, on: bool, preset: int, q: bool, elapsed: int, was_on: bool, start: int) -> State:
    if on and not was_on and not q:
        q, start = True, now
    if q:
        q, elapsed = now - start < preset, _elapsed(now, start, preset)
    return q, elapsed if q or on else 0, on, start


def _elapsed(now: int, start: int, preset: int) -> int:
    return max(0, min(now - start, preset))


def _rising_edge(now: int, clock: bool, q: bool, was_on: bool) -> State:
    return clock and not was_on, clock


def _falling_edge(now: int, clock: bool, q: bool, was_on: bool) -> State:
    return was_on and not clock, clock


def _count_up(now: int, up: bool, reset: bool, preset: int, q: bool, count: int, was_up: bool) -> State:
    count = 0 if reset else min(count + (up and not was_up), INT.high)
    return count >= preset, count, up


def _count_down(now: int, down: bool, load: bool, preset: int, q: bool, count: int, was_down: bool) -> State:
    count = preset if load else max(count - (down and not was_down), INT.low)
    return count <= 0, count, down


def _count_both(now: int, up: bool, down: bool, reset: bool, load: bool, preset: int, *state: Any) -> State:
    *_, count, was_up, was_down = state
    count += (up and not was_up) - (down and not was_down)
    count = 0 if reset else preset if load else max(INT.low, min(count, INT.high))
    return count >= preset, count <= 0, count, up, down


def _set_dominant(now: int, set_: bool, reset: bool, q: bool) -> State:
    return (set_ or (q and not reset),)


def _reset_dominant(now: int, set_: bool, reset: bool, q: bool) -> State:
    return ((set_ or q) and not reset,)


# Inputs, outputs and private state. After a slash comes the name that CODESYS uses.
_BLOCKS: dict[str, tuple[Callable[..., State], str, str, str]] = {
    "TON": (_on_delay, "IN PT", "Q ET", "M START"),
    "TOF": (_off_delay, "IN PT", "Q ET", "M START"),
    "TP": (_pulse, "IN PT", "Q ET", "M START"),
    "R_TRIG": (_rising_edge, "CLK", "Q", "M"),
    "F_TRIG": (_falling_edge, "CLK", "Q", "M"),
    "CTU": (_count_up, "CU R/RESET PV", "Q CV", "M"),
    "CTD": (_count_down, "CD LD/LOAD PV", "Q CV", "M"),
    "CTUD": (_count_both, "CU CD R/RESET LD/LOAD PV", "QU QD CV", "MU MD"),
    "SR": (_set_dominant, "S1/SET1 R/RESET", "Q1", ""),
    "RS": (_reset_dominant, "S/SET R1/RESET1", "Q1", ""),
}
_TYPES_OTHER_THAN_BOOL = {"PT": TIME, "ET": TIME, "START": TIME, "PV": INT, "CV": INT}


def standard_block(key: str, machine: Machine) -> Block | None:
    if key not in _BLOCKS:
        return None
    step, inputs, outputs, private = _BLOCKS[key]
    fields: dict[str, Field] = {}
    initial: Store = []
    for role, variables in ((Role.INPUT, inputs), (Role.OUTPUT, outputs), (Role.LOCAL, private)):
        for variable in variables.split():
            names = variable.split("/")
            datatype = _TYPES_OTHER_THAN_BOOL.get(variable, BOOL)
            if role is not Role.LOCAL:
                fields |= dict.fromkeys(names, Field(names[0], datatype, len(initial), role))
            initial += datatype.default()
    size, input_count = len(initial), len(inputs.split())

    def invoke(store: Store, offset: int) -> None:
        end = offset + size
        store[offset + input_count : end] = step(machine.now_ms, *store[offset:end])

    return Block(Interface(key, fields), initial, invoke, cost=20, depth=3)
