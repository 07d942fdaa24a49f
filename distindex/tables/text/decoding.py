# forwarder to distindex.tables.formats.text
# shared
# ruff: noqa
from distindex.tables.formats.text import MAX_TEXT_BYTES
from distindex.tables.formats.text import _HEAD_BYTES
from distindex.tables.formats.text import _CONTROL
from distindex.tables.formats.text import _IF_BARE
from distindex.tables.formats.text import _COMPRESSIONS
from distindex.tables.formats.text import _MARKS
from distindex.tables.formats.text import _CODE_PAGES
from distindex.tables.formats.text import _NOT_WESTERN
from distindex.tables.formats.text import read_utf8
from distindex.tables.formats.text import read_head
from distindex.tables.formats.text import to_utf8
from distindex.tables.formats.text import _check_size
from distindex.tables.formats.text import _compression
from distindex.tables.formats.text import _decompress
from distindex.tables.formats.text import _unmarked_utf16
from distindex.tables.formats.text import _line
from distindex.tables.formats.text import _decode
from distindex.tables.formats.text import _decode_unknown
from distindex.tables.formats.text import _code_page
