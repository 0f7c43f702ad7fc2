"""What a column's name suggests that it holds. This breaks the ties that its values leave."""

from stt_core.toolkit.columns import words_in_name

_WORDS = {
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
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_OF_A_LABEL = ("id", "no", "nr", "number", "num", "code", "name", "position")

LABEL_KINDS = ("place", "replicate", "year", "time", "species", "class", "treatment")
"""The kinds of column that hold labels."""


def kind_from_name(name: str) -> str:
    """Give one of the kinds above, or ``""``. A label's kind must be its last word but for ID."""
    words = words_in_name(name)
    if "".join(words) in _KINDS:
        return _KINDS["".join(words)]
    if words and words[-1].endswith("trt"):
        return "treatment"
    if len(words) > 1 and words[-1] in _OF_A_LABEL:
        head = words[:-1]
    else:
        head = words
    kinds = [_KINDS.get(word) or _KINDS.get(word.removesuffix("s"), "") for word in head]
    is_amount = "per" in words or (len(kinds) > 1 and kinds[0] in ("count", "cover"))
    if kinds and kinds[-1] in LABEL_KINDS and not is_amount:
        return kinds[-1]
    return next((kind for kind in _WORDS if kind in kinds and kind not in LABEL_KINDS), "")


def kind_of_numeric_column(name: str) -> str:
    """Guess the kind of a column of numbers. One called "Mytilus sp." holds no labels."""
    words = words_in_name(name)
    kind = kind_from_name(name)
    if kind == "species" and words[1:] and words[-1] in ("sp", "spp"):
        return ""
    return kind
