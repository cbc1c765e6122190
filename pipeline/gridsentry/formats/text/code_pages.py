"""Tell which legacy code page some bytes are in. Only `text` calls this."""

import codecs
import re

# What Windows writes, by locale. Each extends an older one: Latin-1, GBK, Shift JIS, EUC-KR.
_ALPHABETS = ("cp1252", "cp1251", "cp1250", "cp1253")
_CODE_PAGES = (*_ALPHABETS, "gb18030", "cp932", "cp949", "big5")
_SAMPLE_BYTES = 2**18
_HIGH_BYTE = re.compile(rb"[\x80-\xff]")
# No code page uses one of these inside a character.
_BETWEEN_NAMES = re.compile(rb"[\0-\x1f,;\"=]")
_UNDECODED = re.compile("[\udc80-\udcff]")
# Signs that people put in names. Any other one hints at the wrong code page.
_USUAL_SIGNS = "\xa0°±²³·\xd7€£§©®№«»„“”\u2018\u2019\u2013—…½"
# The everyday characters of each East Asian page are those of the older one that it extends.
_EVERYDAY = {"gb18030": "gb2312", "cp932": "shift_jis", "cp949": "euc_kr", "big5": "big5"}
_UNLIKELY = {
    **dict.fromkeys(
        ["cp1252", "cp1250"], re.compile(r"[^\0-\x7f]{5}|[a-z][ŠŒŽŸ]|[ƒ“][a-z]?[^\0-\x7f]")
    ),
    "cp1251": re.compile(r"[a-z]{2}[\u0400-\u04ff]|[\u0400-\u04ff][a-z]{2}|[ЂЃЉЊЌЋЏђѓљњќћџ€]"),
    "cp1253": re.compile(r"[a-z]{2}[\u0386-\u03ce]|[\u0386-\u03ce][a-z]{2}|[ƒ€]"),
    # Korean equipment is named in Hangul, not in Chinese characters.
    "cp949": re.compile(r"[\u4e00-\u9fff\uf900-\ufaff]"),
}
# With fewer accents than this, Central European text cannot be told from Western.
_FEW_ACCENTS = 2


def names_beyond_ascii(data: bytes, first_fault: int) -> bytes:
    """The distinct fields that show the encoding, without the numbers that would drown them."""
    high = _HIGH_BYTE.search(data)
    names: dict[bytes, None] = {}
    for place in (high.start() if high else 0, first_fault):
        start = max(place - 256, 0)
        fields = _BETWEEN_NAMES.split(data[start : start + _SAMPLE_BYTES])
        if start + _SAMPLE_BYTES < len(data) and len(fields) > 1:
            fields.pop()  # It may end inside a character.
        names |= dict.fromkeys(field for field in fields if not field.isascii())
    return b" ".join(names) + b" "


def is_mostly_utf8(names: bytes) -> bool:
    text = names.decode("utf-8", "surrogateescape")
    strays = len(_UNDECODED.findall(text))
    whole = "".join(c for c in _UNDECODED.sub("", text) if not c.isascii())
    if len(whole) >= 4 * strays:
        return True
    # Two-byte code pages pass for UTF-8 now and then, but as a jumble of alphabets.
    pages = (*_ALPHABETS, "cp932", "cp949") if min(whole, default="") > "\u0800" else _ALPHABETS
    return len(whole) >= strays and any(
        len(whole.encode(page, "ignore").decode(page)) == len(whole) for page in pages
    )


def decode_with_strays(data: bytes) -> str:
    """UTF-8, in which bytes that make no character are taken as cp1252."""
    return _UNDECODED.sub(_as_western, data.decode("utf-8", "surrogateescape"))


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def likeliest_code_page(names: bytes) -> str:
    """A few names are too little for statistics alone, so absurd readings are ruled out first."""
    import chardet  # Slow to load, and few files need it.

    oddities = {page: _oddities(names, page) for page in _CODE_PAGES}
    accents = len(_HIGH_BYTE.findall(names))
    pages = [
        page for page, odd in oddities.items() if odd <= min(oddities.values()) + accents // 50
    ]
    found = chardet.detect(names, include_encodings=pages, no_match_encoding=pages[0])["encoding"]
    page = codecs.lookup(found or pages[0]).name
    if page == "cp1250" and "cp1252" in pages and accents < _FEW_ACCENTS:
        return "cp1252"
    return page


def _oddities(names: bytes, page: str) -> int:
    text = names.decode(page, "replace")
    unlikely = len(_UNLIKELY[page].findall(text)) if page in _UNLIKELY else 0
    beyond = "".join(c for c in text if not c.isascii())
    if page in _EVERYDAY:
        return unlikely + sum(
            len(c.encode(_EVERYDAY[page], "ignore")) not in (1, 2) for c in beyond
        )
    return unlikely + sum(not c.isalpha() and c not in _USUAL_SIGNS for c in beyond)
