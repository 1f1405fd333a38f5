"""Find a network's keys among the names in a file, and point out those that nearly match."""

from collections.abc import Collection
from difflib import SequenceMatcher

from fpkit import DataError
from fpkit.isac.files.arrays import ArrayFile
from fpkit.isac.network import Array, Sensing

SENSING = tuple(Sensing.__annotations__)
_KEYS = ("H", "power", "noise", "omega", "W0", *SENSING)

_EXPECTED = {
    "H": "an array of shape (L, K, L, M, Nt), or --key with the name of the channel array",
    "power": "a scalar or L numbers in watts, or --power-dbm",
    "noise": "a scalar or L numbers in watts, or --noise-dbm",
    "G": "an array of shape (L, L, Nr, Nt)",
}
#: What people also call them.
_SYNONYMS = {
    "H": ("channel", "channels", "chan", "csi", "hfreq", "coeff"),
    "power": ("p", "pmax", "pt", "ptx", "pow", "budget"),
    "noise": ("sigma", "sigma2", "n0"),
    "omega": ("weight", "weights"),
    "W0": ("winit", "wstart", "wo"),
}


class Keys:
    """The keys of one file.

    Attributes
    ----------
    names : dict
        The name under which the file holds each key that was found.
    doubts : list of str
        What the user should be warned of.
    """

    def __init__(self, file: ArrayFile) -> None:
        self.file = file
        self.names: dict[str, str] = {}
        self.doubts: list[str] = []

    def read(self, channels: str | None, given: Collection[str]) -> dict[str, Array]:
        """The arrays by key, but for those `given` elsewhere. `channels` is the name of H.

        The other keys are looked for in the struct that holds H, and then outside it. If that
        leaves out the power or the noise, the one struct that has it is searched as well.
        """
        self.names["H"] = name = self._channels(channels or "H")
        found = {"H": self.file[name]}
        wanted = [key for key in _KEYS[1:] if key not in given]
        for end in reversed([0, *(at + 1 for at, letter in enumerate(name) if letter == ".")]):
            self._search(name[:end], wanted)
        for key in ("power", "noise"):
            if key in wanted and key not in self.names:
                holders = [name for name in self.file.fields if name.lower().endswith(f".{key}")]
                if len(holders) != 1:
                    raise self._missing(key)
                self._search(holders[0][: -len(key)], wanted)
        found |= self._sensing()
        found |= {
            k: self.file[self.names[k]] for k in wanted if k in self.names and k not in SENSING
        }
        for key in ("omega", "W0"):
            if key in found and not found[key].size:
                del found[key]
            elif key not in found and (near := self._near(key)):
                self.doubts.append(
                    f"{near[0]} is ignored; to have it read, store it as {key}, beside H."
                )
        return found

    def renamed(self) -> str:
        """A sentence for the keys that the file spells otherwise, since errors name the key."""
        pairs = [f"{name} was read as {key}" for key, name in self.names.items() if key != name]
        return f"The file's {', and '.join(pairs)}. " if pairs else ""

    def _channels(self, wanted: str) -> str:
        """A variable of that name; or else the one field that has it, or H in such a struct."""
        name = self._match(wanted, self.file.variables)
        if name and not self.file.variables[name].may_have_fields:
            return name
        fields = self.file.fields
        if name and not any(field.startswith(f"{name}.") for field in fields):
            return name
        if inner := self._match(wanted, fields) or self._match(f"{wanted}.H", fields):
            return inner
        inside = [field for field in fields if field.lower().endswith(f".{wanted.lower()}")]
        inside = [field for field in inside if field.endswith(wanted)] or inside
        if len(inside) > 1:
            raise DataError(f"{' and '.join(inside)} could each be {wanted}; choose with --key.")
        if inside:
            return inside[0]
        if name:
            raise DataError(f"{name} is a struct; name one of its fields with --key.")
        if self.file.unopened:  # it may be in there
            raise self.file.unopened[0]
        raise self._missing(wanted)

    def _search(self, prefix: str, keys: list[str]) -> None:
        for key in keys:
            if key not in self.names and (name := self._match(prefix + key, self._unused())):
                self.names[key] = name

    def _match(self, key: str, names: Collection[str]) -> str | None:
        """The name that is the key in some letter case. The key's own case goes first."""
        alike = [name for name in names if name.lower() == key.lower()]
        if key in alike:
            self.doubts += [
                f"{name} is ignored, since {key} is there." for name in alike if name != key
            ]
            return key
        if len(alike) > 1:
            raise DataError(f"{' and '.join(alike)} could each be {key}; expected one of them.")
        return alike[0] if alike else None

    def _sensing(self) -> dict[str, Array]:
        """All of the sensing keys, or none. A few, such as `beta`, may be there by chance."""
        found = {key: self.file[self.names[key]] for key in SENSING if key in self.names}
        present = [key for key, value in found.items() if value.size]
        absent = [key for key in SENSING if key not in present]
        if not absent:
            return found
        if len(present) > (1 if "G" in present else 3):
            raise self._missing(absent[0], f", since {self.names[present[0]]} is there")
        if present:
            stray = ", ".join(self.names[key] for key in present)
            self.doubts.append(
                f"{stray} will be ignored, and the problem has rates only: "
                f"sensing also needs {', '.join(absent)}."
            )
        return {}

    def _missing(self, key: str, since: str = "") -> DataError:
        near = self._near(key)
        guess = f" Did you mean {' or '.join(near[:3])}?" if near else ""
        expected = _EXPECTED.get(key, "a scalar or L numbers" if key in _KEYS else "an array")
        return DataError(f"the key {key} is missing; expected {expected}{since}.{guess}")

    def _near(self, key: str) -> list[str]:
        def resembles(name: str) -> bool:
            words = name.rpartition(".")[2].lower().split("_")
            plain, wanted = "".join(words), key.lower().replace("_", "")
            return (
                any(word in _SYNONYMS.get(key, ()) for word in (plain, words[-1]))
                or wanted in words
                or (len(wanted) > 3 and wanted in plain)
                or SequenceMatcher(None, wanted, plain).ratio() >= 0.8
            )

        return list(filter(resembles, self._unused()))

    def _unused(self) -> list[str]:
        names = [*self.file.variables, *self.file.fields]
        return [name for name in names if name not in self.names.values()]
