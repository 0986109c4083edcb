"""Sionna's blocks swallow the keywords that they do not know. Ours honour or refuse each."""

import difflib
from typing import Any

#: Those of Sionna's ``Block``.
_OF_BLOCK = ("precision", "device")
#: Those of ``receive`` that the grid, the ADC and the call do not settle.
_TOLD = (
    "effort", "frequency_offset", "delay_range", "symbol_phases", "times", "precoding_group", "spread", "spacing",
    "prefix", "fft_size", "on_bad_slot", "progress",
)  # fmt: skip


def split(block: str, keywords: dict[str, Any], *others: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for Sionna's ``Block``, and those for ``receive``. ``others`` are the names of the block's own."""
    for name in keywords:
        if name not in _OF_BLOCK + _TOLD:
            near = difflib.get_close_matches(name, (*_OF_BLOCK, *_TOLD, "doppler", "method", "array", *others), 1, 0.8)
            fix = f"did you mean {near[0]!r}?" if near else f"leave it out. Of receive's it takes {', '.join(_TOLD)}"
            raise TypeError(f"qchest's {block} has no use for the keyword {name!r}; {fix}")
    of_block = {name: value for name, value in keywords.items() if name in _OF_BLOCK}
    return of_block, {name: value for name, value in keywords.items() if name in _TOLD}
