"""What the values of a column stand for: which level is the reference, and which numbers are only labels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...host.names import listed

_CONTROL = (
    r"control|ctrl|untreated|unstim\w*|vehicle|dmso|mock|healthy|normal|baseline|wt|wild.?type|non.?targeting|ntc?"
)
#: Words that mark a level as the one before, or without, a treatment. They may be part of a longer name.
_LIKE_A_CONTROL = (
    rf"(?:{_CONTROL})s?|ctl|hc|before|pre|pre(?:treat|op|dose|vacc|infect)\w*|placebo|sham|saline|pbs|veh|naive|resting"
    r"|scrambled?|parental|adjacent|benign|neg(?:ative)?|no|non|not|none|without|absent|never"
    r"|(?:un|non)(?:infected|treated|exposed|vaccinated|affected|responders?|smokers?|tumou?r|lesional|inflamed)"
)
#: Words that mark the opposite, as in "post-placebo".
_UNLIKE_A_CONTROL = r"after|post\w*"
#: Names under which numbers are labels.
_GROUPS = (
    r"cluster|leiden|louvain|kmeans|snn.res|(?<![a-z])(?:ident|id|label|type|batch|donor|lane|plate|pool|run|site"
    r"|cent(?:er|re)|chip|slide|flow.?cell|cage|litter|cohort|study)(?:e?s|.?(?:id|n[or]|num|number))?$"
)


def ordered_levels(values: pd.Series, reference: Any) -> list[str]:
    """The levels as text, with the reference first."""
    found = values.astype("category").cat.remove_unused_categories().cat.categories
    levels = list(found.astype(str))
    if reference is None:
        has_own_order = bool(getattr(values.dtype, "ordered", False)) or not found.is_monotonic_increasing
        first = _default_reference(levels, has_own_order=has_own_order or found.dtype.kind in "biuf")
    else:
        first = next((level for level, own in zip(levels, found, strict=True) if own == reference), str(reference))
    if first not in levels:
        raise ValueError(
            f"reference={reference!r} is not a value of {values.name!r}. Choose from: {listed(levels, 30)}."
        )
    return [first, *(level for level in levels if level != first)]


def _default_reference(levels: list[str], *, has_own_order: bool) -> str:
    """A level that is called a control; else the first of the user's order; else one that reads like a control."""
    named = next((level for level in levels if re.fullmatch(_CONTROL, level, re.I)), None)
    if named is not None or has_own_order:
        return named or levels[0]
    return min(levels, key=lambda level: (-_likeness_to_control(level), _natural_key(level)))


def _likeness_to_control(level: str) -> int:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", level)
    n_like = sum(bool(re.fullmatch(_LIKE_A_CONTROL, word, re.I)) for word in words)
    n_unlike = sum(bool(re.fullmatch(_UNLIKE_A_CONTROL, word, re.I)) for word in words)
    return n_like - n_unlike


def _natural_key(level: str) -> list[str | float]:
    """Sorts "day 2" before "day 10"."""
    parts = re.split(r"(\d+(?:\.\d+)?)", level)
    return [float(part) if i % 2 else part for i, part in enumerate(parts)]


def is_named_like_groups(name: object) -> bool:
    """Whether numbers under this name are likely to be labels."""
    return bool(re.search(_GROUPS, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)), re.I))


def may_be_labels(values: pd.Series, n_samples: int) -> bool:
    """Whether a numeric covariate has so few values that each can have its own term, as batches 1 to 3 need."""
    samples_per_value = n_samples / len(np.unique(values.to_numpy(float)))
    return values.nunique() > 2 and samples_per_value >= (2 if is_named_like_groups(values.name) else 4)
