"""Bytes to text: byte-order marks, UTF-16 and UTF-32 without one, and legacy code pages."""

import codecs
import re
from collections import Counter

from gridflock.engine.errors import InputError, Problem

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Where the zero bytes stand in four bytes of Latin text.
_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
# A few letters fit many code pages equally well; then the earliest of these is taken.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman", "cp932", "gb18030")


def detect_encoding(head: bytes, encoding: str | None = None) -> str:
    """The codec for a file that begins with `head`. A byte-order mark decodes to U+FEFF, for the caller to drop."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if encoding is not None:
        return _known(encoding)
    zeros = [byte == 0 for byte in head[:4096]]
    words = Counter(word for word in zip(*[iter(zeros)] * 4, strict=False) if not all(word))
    for pattern, name in _ZEROS.items():
        if words[pattern] * 2 > words.total():
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        beyond_ascii = re.sub(r"[\x00-\x7f]+", "", head.decode("utf-8", "replace"))
        mostly_sound = 2 * beyond_ascii.count("\ufffd") <= len(beyond_ascii)  # UTF-8 with a stray byte
        return "utf-8" if mostly_sound or head.startswith(codecs.BOM_UTF8) else _code_page(head)
    return "utf-8"


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of a small file, with LF line ends and no byte-order mark. `name` is for messages."""
    codec = detect_encoding(data + b"\n", encoding)
    try:
        text = data.decode(codec)
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {codec} text ({error}); save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _known(encoding: str) -> str:
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        message = f'{encoding!r} is not a text encoding; use a name such as "utf-8", "utf-16" or "cp1252"'
        raise InputError([Problem("encoding", message)]) from None
    name = codecs.lookup(encoding).name
    return f"{name}-le" if name in ("utf-16", "utf-32") else name


def _code_page(head: bytes) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join([line for line in head.replace(b"\0", b"").splitlines() if not line.isascii()][:200])
    # Signs such as the degree and the euro count as noise for the library, so Western text is tried first:
    # it has its accented letters among plain ones, while other scripts have whole words of them.
    foreign = bytes(byte >= 0x80 for byte in telling)
    if b"\1\1\1" not in foreign and not set(telling) & set(b"\x81\x8d\x8f\x90\x9d"):
        return "cp1252"
    matches = from_bytes(telling, cp_isolation=list(_CODE_PAGES), threshold=1.0)
    best = matches.best()
    if best is None:
        return "latin-1"
    return next((page for page in _CODE_PAGES if page in best.could_be_from_charset), best.encoding)
