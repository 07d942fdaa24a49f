"""Shell patterns over keys. fsspec's own matching leaves out any folder that it cannot list."""

import re
from fnmatch import fnmatchcase

from distindex.errors import InputError


class Pattern:
    """``*``, ``?`` and ``[...]`` match within a name, and ``**`` stands for any number of names."""

    def __init__(self, text: str):
        self._parts = [part for part in text.split("/") if part]
        if any("**" in part and part != "**" for part in self._parts):
            raise InputError(f"in the pattern {text}, ** must stand alone between slashes, as in **/*.csv")
        #: What the first name of every match begins with.
        self.stem = re.split(r"[*?\[]", self._parts[0])[0]

    def _past_stars(self, places: set[int]) -> set[int]:
        for place, part in enumerate(self._parts):
            if part == "**" and place in places:
                places.add(place + 1)
        return places

    def _places(self, key: str) -> set[int]:
        """Each number of the pattern's parts that `key` can have used up."""
        places = self._past_stars({0})
        for name in key.split("/"):
            parts = [(place, self._parts[place]) for place in places if place < len(self._parts)]
            stayed = {place for place, part in parts if part == "**"}
            moved = {place + 1 for place, part in parts if fnmatchcase(name, part)}
            places = self._past_stars(stayed | moved)
        return places

    def matches(self, key: str) -> bool:
        return len(self._parts) in self._places(key)

    def may_lead_to_a_match(self, key: str) -> bool:
        """Whether `key`, or anything in a folder of that name, could match."""
        return bool(self._places(key))
