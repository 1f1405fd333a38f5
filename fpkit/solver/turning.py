"""Turn random beams towards the channels, for a first start that fpkit picks."""

import numpy as np

from fpkit import tuning
from fpkit.caching import cached
from fpkit.linalg import Array
from fpkit.solver import screening
from fpkit.solver.method import Iterates, Method
from fpkit.solver.options import Options
from fpkit.solver.run import Clock


class Turning:
    def __init__(self, method: Method, options: Options, clock: Clock) -> None:
        self.method, self.options, self.clock = method, options, clock
        self.model, self.region = method.model, method.region

    def turned(self, drawn: Iterates) -> Iterates:
        """A batch of draws, with their beams turned towards the matched filter.

        A plain sum of rates goes on to regularised zero-forcing, which favours the users that are
        easy to serve. Under any other objective or constraint all beams get the same power,
        unless zero-forcing is far better.
        """
        if self.options.seed != 0 or not self.beam_stacks:
            return drawn
        forces = self.model.is_plain_sum and not self.options.is_inverse_free
        points = self._matched(drawn, forces)
        effort = screening.effort(self.method, self.options)
        if effort and (batched := self.method.batched()):
            matched = self._matched(drawn, forces=False)
            tried = screening.candidates(points, matched, self.beam_stacks, effort[0])
            problems = drawn if batched is self.method else batched.at(drawn.points)
            points = screening.screen(batched, problems, tried, effort[1], self.clock)
        turned = drawn.moved_to(points)
        if (spoilt := _is_spoilt(turned, drawn)).any():
            turned = drawn.moved_to(np.where(spoilt[:, None], drawn.points, points))
        if self.model.is_plain_sum or not self.method.takes_batches:
            return turned
        return self._or_forced(turned)

    def _or_forced(self, matched: Iterates) -> Iterates:
        """Zero-forcing where it is far better. Beams that have no budget try many sizes.

        At high SNR the way from the matched filter to the nulls is long, and easily lost.
        """
        free = np.zeros(self.region.size, bool)
        for at in self.beam_stacks:
            free[at] = self.region.free[at]
        best = matched
        for size in tuning.FORCED_SIZES if free.any() else (1.0,):
            sized = np.where(free, size * matched.points, matched.points)
            if (points := self._forced(sized)) is None:
                break
            other = matched.moved_to(matched.region(self.region).project(points))
            if (wins := _is_far_better(other, matched) & _is_better(other, best)).any():
                wins &= ~_is_spoilt(other, matched.moved_to(sized))
                best = matched.moved_to(np.where(wins[:, None], other.points, best.points))
        return best

    def _forced(self, points: Array) -> Array | None:
        """The beams keep their norms as factors. Those differ a little, so equal users part."""
        if (aims := self.method.zero_forcing(points)) is None:
            return None
        forced = points.copy()
        for at in self.beam_stacks:
            beams, wanted = points[:, at], aims[:, at]
            turned = wanted * np.sqrt(np.vecdot(beams, beams))[..., None] / _rms(wanted)
            forced[:, at] = np.where(wanted.any(axis=-1, keepdims=True), turned, beams)
        return forced

    def _matched(self, draws: Iterates, forces: bool) -> Array:
        """Subspace iteration, at each transmitter's present power."""
        points = drawn = draws.points.copy()
        mixers = self.method.mixers()
        for at in mixers:  # each stream gets a beam of its own, which is then turned
            plain = np.eye(at.shape[2])[np.arange(at.shape[1]) * at.shape[2] // at.shape[1]]
            points[:, at] = _rms(drawn[:, at]) * plain + tuning.RANDOM_SHARE * drawn[:, at]
        turning = [at for at in self.beam_stacks if not any(np.array_equal(at, x) for x in mixers)]
        for step in range(tuning.MATCHING_STEPS):
            is_last = step == tuning.MATCHING_STEPS - 1
            forced = self.method.zero_forcing(points) if forces and is_last else None
            aims = self.method.matched_filter(points, first=step == 0) if forced is None else forced
            points = points.copy()
            for at in turning:
                beams, wanted = points[:, at], aims[:, at]
                norms = np.sqrt(np.vecdot(wanted, wanted))[..., None]
                turned = wanted * (_rms(beams) / norms) + tuning.RANDOM_SHARE * drawn[:, at]
                if forced is not None:
                    turned *= np.maximum(norms / _rms(wanted), tuning.FAINTEST_BEAM)
                points[:, at] = np.where(norms > 0, turned, beams)
            points = draws.region(self.region).project(points)
        return points

    @cached
    def beam_stacks(self) -> list[Array]:
        """Those that may point anywhere, as powers and other bounded coordinates may not."""
        unbounded = np.logical_and(*np.isinf(self.region.bounds()))
        return [at for at in self.method.beam_stacks() if unbounded[at].all()]


def _is_spoilt(turned: Iterates, before: Iterates) -> Array:
    floor = before.values - tuning.SPOILT_START * np.abs(before.values)
    return ~turned.are_defined | (turned.values < floor)


def _is_better(one: Iterates, other: Iterates) -> Array:
    is_level = one.violations == other.violations
    return np.where(is_level, one.values > other.values, one.violations < other.violations)


def _is_far_better(one: Iterates, other: Iterates) -> Array:
    is_nearer = one.violations < other.violations / tuning.FORCED_ADVANTAGE
    gains = one.values - other.values > (tuning.FORCED_ADVANTAGE - 1) * other.scales
    return one.are_defined & np.where(other.violations > 0, is_nearer, gains)


def _rms(beams: Array) -> Array:
    """The root of each transmitter's mean power in a beam."""
    return np.sqrt(np.vecdot(beams, beams).mean(axis=-1))[..., None, None]
