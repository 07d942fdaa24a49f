# forwarder to distindex.search.multi_shard
# shared
# ruff: noqa
from distindex.search.multi_shard import NEXT as TURN
from distindex.search.multi_shard import LOCK
from distindex.search.multi_shard import SKIPPED as PASSED_OVER
from distindex.search.multi_shard import COUNT
from distindex.search.multi_shard import SEARCHED
from distindex.search.multi_shard import ResidentShard as Loaded
from distindex.search.multi_shard import list_of as listed
from distindex.search.multi_shard import list_append as append
from distindex.search.multi_shard import list_set as put
from distindex.search.multi_shard import list_copy as copied
from distindex.search.multi_shard import _atomic
from distindex.search.multi_shard import _add
from distindex.search.multi_shard import _exchange
from distindex.search.multi_shard import _share_heap as _pool
from distindex.search.multi_shard import scan_shards as take_turns
