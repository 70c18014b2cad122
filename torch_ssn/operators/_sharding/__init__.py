"""A matrix that is spread over processes.

One process, the leader, runs the solver, and the others answer its requests for products. So every
branch is taken once, whatever the machines' clocks, thread counts and rounding.
"""

from .operator import Sharded, sharded_part
from .shard import COLUMNS, ROWS, Shard
from .team import Team, is_distributed, pack, unpack

__all__ = [
    "COLUMNS",
    "ROWS",
    "Shard",
    "Sharded",
    "Team",
    "is_distributed",
    "pack",
    "sharded_part",
    "unpack",
]
