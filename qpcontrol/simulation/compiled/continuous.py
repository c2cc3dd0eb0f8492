"""The code for continuous feedback, with a relay's switches located."""

from __future__ import annotations

import casadi as ca

from qpcontrol.modeling.steps import INSIDE, NODES, at_nodes
from qpcontrol.native.lowering import SMOOTH, VARYING
from qpcontrol.simulation.compiled.member import Member
from qpcontrol.simulation.compiled.observers import Observer
from qpcontrol.simulation.compiled.stepper import Stepper, Stride, head


class Continuous:
    """Between two decision times one decision is reported: the first of those with the worst status."""

    def __init__(self, member: Member, observer: Observer) -> None:
        k = member.k
        self.member, self.observer, self.k = member, observer, k
        self._stepper = Stepper(member, member.design.populations)
        self.made = k.let(0, VARYING)
        worst = 0, member.view(member.x), member.settings.initial_input, -1
        self._worst = [k.let(value, SMOOTH) for value in worst]

    def cross(self, t: ca.SX, end: ca.SX, decides: ca.SX) -> None:
        """Go from one stop to the next."""
        member, k = self.member, self.k
        k.set((member.memory, member.remembered(t, member.view(member.x))))
        with k.when(decides):
            self.report()
            self.observer.sample(self.made, self._input(t + INSIDE * (end - t), member.x)[0])
            k.set((self.made, self.made + 1), (self._worst[-1], -1))
        with self._stepper.steps(lambda s, x: member.rates(s, x, self._input(s, x)[0]), t, end, member.x) as stride:
            memory = self._cut_at_switch(stride) if member.memory.numel() else member.memory
            times = stride.node_times
            answers = [self._input(*node) for node in zip(times, at_nodes(stride.points), strict=True)]
            *inputs, status = k.lets(*(u for u, _ in answers), answers[0][1])
            noted = times[0], member.view(member.x), inputs[0], status
            k.set(*zip(self._worst, noted, strict=True), where=ca.logic_and(stride.where, status > self._worst[-1]))
            self.observer.acted(stride.t, stride.until, inputs, ca.logic_and(stride.where, stride.t < stride.until))
            self.observer.stepped(stride, inputs)
            k.set((member.memory, memory))

    def report(self) -> None:
        """Tell the observer of the latest decision, if there is one."""
        t, view, u, status = self._worst
        with self.k.when(self.made > 0):
            self.observer.decided(self.made - 1, t, view, u, self.member.settings.initial_input, status)

    def _input(self, t: ca.SX, x: ca.SX) -> tuple[ca.SX, ca.SX]:
        u, status = self.member.law(t, self.member.view(x), self.member.settings.initial_input)
        return self.member.bounded(u), status

    def _cut_at_switch(self, stride: Stride) -> ca.SX:
        """End the step where the policy's memory first changes, and return the memory from then on."""
        member, k = self.member, self.k

        def probe(fraction: ca.SX, x: ca.SX) -> tuple[ca.SX, ca.SX]:
            new = member.remembered(stride.t + fraction * (stride.until - stride.t), member.view(x))
            return new, ca.logic_and(stride.where, ca.sum1(new != member.memory) > 0)

        low, high, memory, found = ca.SX(0), ca.SX(1), member.memory, ca.SX(0)
        for j, x in reversed(list(enumerate(at_nodes(stride.points)))[1:]):
            new, changes = probe(NODES[j], x)
            low, high = ca.if_else(changes, NODES[j - 1], low), ca.if_else(changes, NODES[j], high)
            memory, found = ca.if_else(changes, new, memory), ca.logic_or(found, changes)
        low, high, memory, found = k.lets(low, high, memory, found)
        with k.when(found, chance=0.01):
            with k.count(42):
                middle = (low + high) / 2
                new, changes = probe(middle, head(stride.points, middle)[-1])
                pairs = (low, ca.if_else(changes, low, middle)), (high, ca.if_else(changes, middle, high))
                k.set(*pairs, (memory, ca.if_else(changes, new, memory)), where=found)
            cut = zip(stride.points[1:], head(stride.points, high)[1:], strict=True)
            k.set(
                *cut, (stride.until, stride.t + high * (stride.until - stride.t)), where=ca.logic_and(found, high < 1)
            )
        return memory
