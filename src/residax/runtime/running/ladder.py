"""The few sizes that a chunk can have, so that one program serves nearly any number of models."""

import math

from residax.runtime import hardware

RUNGS = 1, 2, 8, 32, 128, 512
_TILE_ENTRIES = 24_000  # the arrays of this size that a tile touches stay in a core's own cache
_WIDEST_TILE, _MOST_TILES = 128, 128
_MOVED_ENTRIES = 768_000  # into and out of one call
_TURNS = 3  # calls for each core, so that all finish at about the same time


def tiling(most: int, count: int, hot: int, moved: int, *, shared: bool, leftover: bool) -> tuple[int, int]:
    """Models for each tile, and the most tiles for each chunk, on a CPU whose caches hold the `most` models.

    A call from the host costs as much as a tile's arithmetic, so a chunk has many. The host says how many are filled,
    and so the `count` of models matters only if they do not fill one.

    Args:
        hot, moved: the entries that one model works on, and those of its input and results, which a tile copies.
        shared: a tile reads a design once for all its models, so it should have several.
        leftover: the models are those that a shortcut turned down, which may be few and slow.
    """
    rung = next((rung for rung in RUNGS if rung >= count), RUNGS[-1])
    if moved > 2 * hot and most <= RUNGS[-1]:
        return min(most, rung, 32 if leftover else most), 1
    tile = min(most, max(_TILE_ENTRIES // hot, 6 if shared else 1), 32 if leftover else _WIDEST_TILE)
    tile -= tile % 8 * (tile >= 16)
    if rung <= tile and rung < _WIDEST_TILE:
        return rung, 1
    tiles = min(_MOST_TILES * _TILE_ENTRIES // max(tile * hot, _TILE_ENTRIES), _MOVED_ENTRIES // (tile * moved + 1))
    return tile, max(tiles, 1)


def tiles_to_fill(tile: int, tiles: int, count: int, largest: int) -> int:
    """In each call: enough to be worth its cost, for models with `largest` entries, and the same number in the last."""
    total = math.ceil(count / tile)
    wanted = max(math.ceil(total / (_TURNS * hardware.cores())), hardware.CPU_CHUNK_ENTRIES // (tile * largest))
    filled = math.ceil(total / math.ceil(total / min(wanted, tiles)))
    aligned = filled + -filled % (8 // math.gcd(tile, 8))  # a multiple of 8 models, which XLA can read in place
    return aligned if aligned <= min(tiles, 1.25 * filled) else filled


def fitting(most: int, count: int, spare: int) -> int:
    """A chunk with no tiles: the `most` models, or a power of 4. The last is padded by a quarter or by the `spare`."""
    above = 4 ** math.ceil((count - 1).bit_length() / 2)
    sizes = (min(most, above >> shift) for shift in range(0, above.bit_length(), 2))
    return next(size for size in sizes if -count % size <= max(count // 4, spare))
