"""What a column's name suggests that it holds. This settles what its values leave in doubt."""

from collections.abc import Iterable

from stt_core.toolkit.columns import words_in_name

_WORDS_OF_KIND = {
    "longitude": "lon long lng longitude",
    "latitude": "lat latitude",
    "place": "region location locality stream river lake pond reach site station transect plot "
    "subplot wholeplot splitplot patch reef riffle rock tree plant brood quadrat quad core trap "
    "route",
    "replicate": "block batch tank cage replicate rep sample obs event",
    "year": "year yr",
    "time": "season month date datetime eventdate timestamp time day doy week pulse period "
    "occasion census visit survey",
    "species": "species spp sp taxon taxa scientificname vernacularname focal",
    "class": "class stage instar sex morph lifestage sizeclass",
    "treatment": "treatment treat trt nutrients",
    "count": "count counts abundance abund ab individuals individualcount organismquantity catch "
    "number n",
    "cover": "cover pc biomass density",
    "effort": "area effort volume",
    "measure": "depth height length width size diameter dbh weight mass temp temperature sst "
    "light lux salinity ph elevation altitude distance slope age precip rainfall dose percent pct "
    "minutes hours days",
}
_KIND_OF_WORD = {word: kind for kind, words in _WORDS_OF_KIND.items() for word in words.split()}
_IDENTIFIER_ENDINGS = ("id", "no", "nr", "number", "num", "code", "name", "position")

LABEL_KINDS = ("place", "replicate", "year", "time", "species", "class", "treatment")
"""The kinds of column that hold labels."""


def kind_from_name(name: str) -> str:
    """Guess what a column holds from its name.

    A name is taken for a label's only by its last word, apart from an ending such as "ID". So
    ``plot_id`` is a place, and ``plot_area`` is an effort.

    Args:
        name: The column's name.

    Returns:
        One of ``LABEL_KINDS``; or "longitude", "latitude", "count", "cover", "effort" or
        "measure"; or "" if the name suggests nothing.
    """
    words = words_in_name(name)
    if not words:
        return ""
    run_together = "".join(words)
    if run_together in _KIND_OF_WORD:
        return _KIND_OF_WORD[run_together]
    if words[-1].endswith("trt"):
        return "treatment"
    if len(words) > 1 and words[-1] in _IDENTIFIER_ENDINGS:
        words = words[:-1]
    kinds = [_kind_of_word(word) for word in words]
    # "Snails per plot" and "number of species" end in a label's word, and yet are amounts.
    is_amount = "per" in words or (len(kinds) > 1 and kinds[0] in ("count", "cover"))
    if kinds[-1] in LABEL_KINDS and not is_amount:
        return kinds[-1]
    for kind in _WORDS_OF_KIND:
        if kind in kinds and kind not in LABEL_KINDS:
            return kind
    return ""


def _kind_of_word(word: str) -> str:
    """Look a word up, in the singular or the plural."""
    if word in _KIND_OF_WORD:
        return _KIND_OF_WORD[word]
    return _KIND_OF_WORD.get(word.removesuffix("s"), "")


def kind_of_numeric_column(name: str) -> str:
    """Guess what a column of numbers holds from its name.

    Args:
        name: The column's name.

    Returns:
        The same as ``kind_from_name``, but "" for a name such as "Mytilus sp.". That column holds
        one species' abundance, and not labels of species.
    """
    words = words_in_name(name)
    kind = kind_from_name(name)
    if kind == "species" and len(words) > 1 and words[-1] in ("sp", "spp"):
        return ""
    return kind


def without(names: Iterable[str], *excluded: str) -> list[str]:
    """List the names of columns in order, leaving out those that are ``excluded``."""
    return [name for name in names if name not in excluded]
