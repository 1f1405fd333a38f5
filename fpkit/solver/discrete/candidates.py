"""Admissible choices to try: all of them, or the neighbours of one."""

import numpy as np
import scipy.sparse as sparse

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.reading.choices import Choices

#: A change and its repairs are at most so many: two rows of an assignment swap their columns.
_LONGEST_CHAIN = 4
#: An enumeration may hold so many times its limit on the way, since the constraints prune late.
_SURPLUS = 4


def enumerated(choices: Choices, most: int) -> Array | None:
    """All, entry by entry, or None if they are more than `most`."""
    if choices.is_wide.any():
        return None
    table, couplings = choices.levels(np.zeros(choices.at.size)), choices.couplings
    columns = [(row[~np.isnan(row)], couplings[[k]].toarray()) for k, row in enumerate(table)]
    uses = [(levels[:, None] * coupling).real for levels, coupling in columns]
    spare, branches = (choices.room - sum(use.min(axis=0) for use in uses))[None], []
    for (levels, _), use in zip(columns, uses, strict=True):
        spare = spare[:, None] - (use - use.min(axis=0))
        stems, taken = np.nonzero((spare >= 0).all(axis=-1))
        if stems.size > _SURPLUS * most or stems.size * choices.room.size > tuning.CHAIN_NUMBERS:
            return None
        spare = spare[stems, taken]
        branches.append((stems, levels[taken]))
    if len(spare) > most:
        return None
    found, leaves = [], np.arange(len(spare))
    for stems, levels in reversed(branches):
        found.append(levels[leaves])
        leaves = stems[leaves]
    return np.column_stack(found[::-1])


class Neighbours:
    """The choices that differ from one by a chain of single changes.

    A chain that breaks a linear constraint goes on with each change that helps that constraint.
    So a one-hot row moves its one, and an antenna that is switched on switches another off.
    """

    def __init__(self, choices: Choices, choice: Array, rng: np.random.Generator) -> None:
        self.choices, self.choice, self.rng = choices, choice, rng
        table = choices.levels(choice)
        self.entries, columns = np.nonzero(~np.isnan(table) & (table != choice[:, None]))
        self.levels = table[self.entries, columns]
        self.steps = self.levels - choice[self.entries]
        self.effects = sparse.csr_array(choices.couplings[self.entries] * self.steps[:, None]).real
        self.most = max(
            self.entries.size, tuning.CHAIN_NUMBERS // (choice.size + choices.room.size)
        )

    def changes(self) -> Array:
        return self._repaired(np.arange(self.entries.size)[:, None])

    def swaps(self) -> Array:
        """One entry takes a step, and another takes it back. Of too many, some at random."""
        count = self.entries.size
        if count**2 <= 2 * self.most:
            first, second = np.triu_indices(count, 1)
        else:
            first, second = self.rng.integers(count, size=(2, 2 * self.most))
        is_swap = np.isclose(self.steps[first], -self.steps[second], rtol=1e-9, atol=0)
        is_swap &= self.entries[first] != self.entries[second]
        return self._repaired(np.column_stack([first, second])[is_swap])

    def _repaired(self, chains: Array) -> Array:
        """Chains list their changes by number."""
        helpers, found = sparse.csr_array((self.effects < 0).T), [self.choice[None][:0]]
        while len(chains) and chains.shape[1] <= _LONGEST_CHAIN:
            chains = chains[np.sort(self.rng.permutation(len(chains))[: self.most])]
            tried = np.tile(self.choice, (len(chains), 1))
            np.put_along_axis(tried, self.entries[chains], self.levels[chains], axis=1)
            is_missed = self.choices.slacks(tried) < 0
            found.append(tried[~(is_broken := is_missed.any(axis=1))])
            if not is_broken.any():
                break
            stems, repairs = helpers[is_missed[is_broken].argmax(axis=1)].nonzero()
            chains = np.column_stack([chains[is_broken][stems], repairs])
            entries = self.entries[chains]
            chains = chains[(entries[:, :-1] != entries[:, -1:]).all(axis=1)]
        return distinct(np.concatenate(found))


def together(choices: Choices, choice: Array, ranked: Array) -> Array:
    """The first 2, 4, 8, … and all of these neighbours' changes at once, as far as they fit."""
    joint, found, count = choice, [], 0
    for neighbour in ranked:
        changed = neighbour != choice
        tried = np.where(changed, neighbour, joint)
        if (joint == choice)[changed].all() and (choices.slacks(tried) >= 0).all():
            joint, count = tried, count + 1
            found += [joint] * (count > 1 and count.bit_count() == 1)
    return np.array([*found, joint])


def distinct(found: Array) -> Array:
    """In the order in which they first occur."""
    firsts = {(choice + 0.0).tobytes(): k for k, choice in reversed(list(enumerate(found)))}
    return found[sorted(firsts.values())]
