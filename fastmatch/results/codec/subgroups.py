"""The stored form of a Subgroups: each level's effects, the overall effects, and the covariance of all the means."""

from typing import NamedTuple

from fastmatch.arrays import Array, Label
from fastmatch.results.codec.document import Kind, checked_format, from_text, to_text
from fastmatch.results.codec.effects import (
    StoredEffects,
    decode_effects,
    decode_imputations,
    encode_effects,
    encode_imputations,
)
from fastmatch.results.codec.fields import Fields, require
from fastmatch.results.contrasts import same_arms
from fastmatch.results.rubin import Imputations

SUBGROUPS = Kind("Subgroups", newest_format=2, subject="These effects are")


class StoredSubgroups(NamedTuple):
    """All that a Subgroups is made of."""

    by: str
    effects: dict[Label, StoredEffects]
    covariance: Array
    overall: StoredEffects
    imputations: Imputations | None


def write_subgroups(subgroups: StoredSubgroups) -> str:
    return to_text(encode_subgroups(subgroups))


def read_subgroups(text: str | bytes) -> StoredSubgroups:
    return from_text(text, SUBGROUPS, decode_subgroups)


def encode_subgroups(subgroups: StoredSubgroups) -> dict[str, object]:
    return {
        "format": SUBGROUPS.newest_format,
        "kind": SUBGROUPS.name,
        "by": subgroups.by,
        "levels": list(subgroups.effects),
        "effects": [encode_effects(effects) for effects in subgroups.effects.values()],
        "covariance": subgroups.covariance,
        "overall": encode_effects(subgroups.overall),
        "imputations": encode_imputations(subgroups.imputations),
    }


def decode_subgroups(fields: Fields) -> StoredSubgroups:
    checked_format(fields, SUBGROUPS)
    levels = fields.labels("levels")
    overall = decode_effects(fields.nested("overall"))
    level_effects = [decode_effects(record) for record in fields.nested_list("effects")]
    require(len(set(levels)) == len(levels) > 0, "levels")
    require(len(level_effects) == len(levels), "effects")
    require(all(same_arms(effects.arms, overall.arms) for effects in level_effects), "effects")
    mean_count = len(levels) * len(overall.arms)
    return StoredSubgroups(
        by=fields.value("by", str),
        effects=dict(zip(levels, level_effects, strict=True)),
        covariance=fields.covariances("covariance", (mean_count, mean_count)),
        overall=overall,
        imputations=decode_imputations(fields, mean_count),
    )
