"""A straight-line program on dual numbers. What the tables alone decide is computed once, and the rest at each call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from upde.expressions import duals
from upde.expressions.duals import Convolution, Dual
from upde.terms.tables import Tables


class Constant(NamedTuple):
    """An input that the grid decides."""

    value: Tensor


class Table(NamedTuple):
    """The input that is a term's table, with so many further `axes` of length 1."""

    name: str
    axes: int


STATE, TIME = "state", "time"
"""The two inputs that change from call to call."""


@dataclass(frozen=True, eq=False)
class Step:
    """An input, or a function of the results of other steps. Arithmetic on steps gives new steps."""

    action: Callable[..., Dual] | Constant | Table | str
    operands: tuple["Step", ...] = ()

    def __add__(self, other: "Step") -> "Step":
        return Step(duals.add, (self, other))

    def __sub__(self, other: "Step") -> "Step":
        return Step(duals.subtract, (self, other))

    def __mul__(self, other: "Step") -> "Step":
        return Step(duals.multiply, (self, other))

    def __truediv__(self, other: "Step") -> "Step":
        return Step(duals.divide, (self, other))


class _Instruction(NamedTuple):
    """Puts the `function` of some `slots` into the slot `result`."""

    result: int
    function: Callable[..., Dual]
    slots: tuple[int, ...]


class Program:
    """Computes the `outputs`. Steps that do the same to the same operands share one slot."""

    def __init__(self, outputs: Sequence[Step]) -> None:
        self._slots_by_key: dict[object, int] = {STATE: 0, TIME: 1}
        self._varying = {0, 1}
        self._inputs: dict[int, Constant | Table] = {}
        self._once: list[_Instruction] = []
        self._each_call: list[_Instruction] = []
        slots: dict[Step, int] = {}
        waiting = list(outputs)
        while waiting:  # Without recursion, since the Newton steps at a boundary make long chains.
            if missing := [operand for operand in waiting[-1].operands if operand not in slots]:
                waiting += missing
            elif (step := waiting.pop()) not in slots:
                slots[step] = self._slot_of(step, tuple(slots[operand] for operand in step.operands))
        self._outputs = [slots[step] for step in outputs]

    def _slot_of(self, step: Step, operands: tuple[int, ...]) -> int:
        action = step.action
        key = (action, operands) if operands else step if isinstance(action, Constant) else action
        if key in self._slots_by_key:
            return self._slots_by_key[key]
        slot = self._slots_by_key[key] = len(self._slots_by_key)
        if isinstance(action, Constant | Table):
            self._inputs[slot] = action
            return slot
        assert callable(action)
        varies = not self._varying.isdisjoint(operands)
        (self._each_call if varies else self._once).append(_Instruction(slot, action, operands))
        if varies:
            self._varying.add(slot)
        return slot

    def bind(self, tables: Tables, changes: Tables | None = None) -> "BoundProgram":
        """Under these tables, with tangents along any `changes` of them."""
        slots: list = [None] * len(self._slots_by_key)
        for slot, source in self._inputs.items():
            if isinstance(source, Constant):
                slots[slot] = Dual(source.value)
            else:
                axes = (..., *[None] * source.axes)
                change = (changes or {}).get(source.name)
                slots[slot] = Dual(tables[source.name][axes], None if change is None else change[axes])
        for result, function, operands in self._once:
            slots[result] = function(*[slots[slot] for slot in operands])
        return BoundProgram(slots, self._each_call, self._outputs)


@dataclass(frozen=True)
class BoundProgram:
    """The `slots` that are already filled, and the `instructions` that remain."""

    slots: Sequence[Dual | None]
    instructions: Sequence[_Instruction]
    outputs: Sequence[int]

    def __call__(self, state: Dual, time: Tensor) -> list[Dual]:
        """The outputs. The time is shaped like a uniform field."""
        slots: list = [state, Dual(time), *self.slots[2:]]
        for result, function, operands in self.instructions:
            slots[result] = function(*[slots[slot] for slot in operands])
        return [slots[slot] for slot in self.outputs]

    def local_part(self) -> "BoundProgram":
        """The same values, with tangents by the state alone, and none through a convolution."""

        def without_tangents(function: Callable[..., Dual]) -> Callable[..., Dual]:
            return lambda *operands: function(*(Dual(operand.value) for operand in operands))

        instructions = [
            entry._replace(function=without_tangents(entry.function))
            if isinstance(entry.function, Convolution)
            else entry
            for entry in self.instructions
        ]
        return BoundProgram([dual and Dual(dual.value) for dual in self.slots], instructions, self.outputs)
