# forwarder to distindex.search.codes.tiles
# shared
# ruff: noqa
from distindex.search.codes.tiles import LEAD
from distindex.search.codes.tiles import PAGE_TILES
from distindex.search.codes.tiles import MAX_WIDTH
from distindex.search.codes.tiles import SCALE
from distindex.search.codes.tiles import SQUARE
from distindex.search.codes.tiles import REST
from distindex.search.codes.tiles import ERROR
from distindex.search.codes.tiles import CODES
from distindex.search.codec import Codes
from distindex.search.codes.tiles import padded
from distindex.search.codes.tiles import stage_ends
from distindex.search.codes.tiles import tile_count
from distindex.search.codec import stage_offsets
from distindex.search.codec import page_edges
from distindex.search.codec import box_shape
from distindex.search.codes.tiles import empty_codes
from distindex.search.codec import lane_masks
from distindex.search.codes.tiles import record_at
from distindex.search.codes.tiles import tile_order
from distindex.search.codes.tiles import encode_tiles as encode
from distindex.search.codes.tiles import read_stage
