"""The filter of the diagonal join: the covariances of the cores of groups, against each subject's cutoff.

One column of subjects meets a vector of columns of candidates (see `groups.py`), along a few diagonals at
once. In float64 a step changes a covariance by two products, as in SCAMP (Zimmerman et al., SoCC 2019). In
float32 the rounding of a loud stretch would then swamp a quiet one after it. So there each pair of blocks is
multiplied once, and a covariance is a suffix and a prefix of those products, as in van Herk's maximum.

Take two centred windows with the norms N and N', of which their cores have n and n', and their rests e and
e'. Their product is at most ``covariance + e e'``. So by Cauchy-Schwarz a correlation of c >= 0 needs both

    covariance >= sqrt(n**2 - (1 - c**2) N**2) n'          covariance >= c n n' - (1 - c) e e'

A subject's best-so-far (`bsf`, kept squared here) gives c, and so the factors of n' and e', its *cutoff*. The
second bound is the tighter where c is low. Without normalising, the bound is the distance of the cores.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from distindex.jit import kernel
from distindex.search.margins import LARGEST_SQUARE
from distindex.search.matrix_profile.groups import (
    BULK,
    CORE_LEVEL,
    CORE_MEAN,
    FIELDS,
    LEAST_FACTOR,
    LEAST_REST,
    NORM,
    REST,
    SCALE,
    Downsampling,
    GroupColumns,
)
from distindex.search.matrix_profile.packing import WEIGHT
from distindex.search.simd import I32, VectorType, address, aligned_empty, broadcast, fused, negatives, store

#: The diagonals that one lane follows at a time.
DIAGONALS = 4
#: The best-so-far of a subject that needs none of the candidates.
NO_BSF = -np.inf
_ALL_PASS = -1 / LEAST_FACTOR**2
_LARGEST_SINGLE = 1e37


# A *sheaf* is a vector of [diagonal, lane], in the type of the array that it was read from.


@cache
def lane_bytes() -> int:
    """Return the bytes of one number from each column of candidates. More than two registers would spill."""
    return 128 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",") else 64


def _vector_of(array: Any, diagonals: int) -> VectorType:
    return VectorType(array.dtype, diagonals * 8 * lane_bytes() // array.dtype.bitwidth)


@intrinsic
def _lanes_of(typing: Any, array: Any) -> Any:
    """Return the number of columns for an array's type, as a constant."""
    return types.int64(array), lambda *_: ir.IntType(64)(_vector_of(array, 1).count)


def _reader(diagonals: int, copies: int) -> Any:
    """Return ``read(array, index)``, which reads the lanes of so many diagonals, and repeats them."""

    @intrinsic
    def read(typing: Any, array: Any, index: Any) -> Any:
        stored = _vector_of(array, diagonals)

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            value = builder.load(address(context, builder, array, given[0], given[1], stored.llvm), align=1)
            order = list(range(stored.count)) * copies
            return builder.shuffle_vector(value, value, ir.VectorType(I32, len(order))(order))

        return _vector_of(array, diagonals * copies)(array, types.int64), generate

    return read


_load_sheaf = _reader(DIAGONALS, 1)
_on_each_diagonal = _reader(1, DIAGONALS)


@intrinsic
def _in_each_lane(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """Return the sheaf whose diagonals have the numbers at `index`, ``index + stride`` and so on."""
    lanes = _vector_of(array, 1)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values, first, step = given
        parts = []
        for diagonal in range(DIAGONALS):
            at = builder.add(first, builder.mul(step, step.type(diagonal)))
            number = builder.load(address(context, builder, array, values, at, lanes.llvm.element))
            parts.append(broadcast(builder, number, lanes.count))
        while len(parts) > 1:
            both = ir.VectorType(I32, 2 * parts[0].type.count)(list(range(2 * parts[0].type.count)))
            parts = [
                builder.shuffle_vector(*pair, both) for pair in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return _vector_of(array, DIAGONALS)(array, types.int64, types.int64), generate


@intrinsic
def _diagonals_of(typing: Any, sheaf: Any) -> Any:
    """Return a tuple of the lanes of each diagonal."""
    lanes = sheaf.count // DIAGONALS
    result = types.UniTuple(VectorType(sheaf.number, lanes), DIAGONALS)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        orders = (
            ir.VectorType(I32, lanes)(list(range(at, at + lanes))) for at in range(0, sheaf.count, lanes)
        )
        return context.make_tuple(
            builder, result, [builder.shuffle_vector(*given, *given, one) for one in orders]
        )

    return result(sheaf), generate


# Following diagonals


class Meeting(NamedTuple):
    """The columns that meet, and where the filter writes."""

    own: GroupColumns
    cutoffs: np.ndarray  # float[own step, field]
    theirs: GroupColumns
    sampling: Downsampling
    ring: np.ndarray  # scratch: a sheaf for each block of a core
    passed: np.ndarray  # int64: each step of theirs in which a pair passes
    covariances: np.ndarray  # and its sheaf

    @classmethod
    def of(cls, own: GroupColumns, theirs: GroupColumns, sampling: Downsampling) -> "Meeting":
        steps, _, lanes = theirs.groups.shape
        cutoffs = np.empty((len(own.groups), FIELDS), sampling.dtype)
        ring, covariances = (
            aligned_empty((count, DIAGONALS, lanes), sampling.dtype)
            for count in (len(theirs.terms) - steps, steps)
        )
        return cls(own, cutoffs, theirs, sampling, ring, np.empty(steps, np.int64), covariances)


@kernel(allocates=False, forceinline=True)
def follow_diagonals(meeting: Meeting, shift: int, first: int, stop: int) -> int:
    """Filter their steps ``first:stop`` against ours that are `shift` to ``shift + 3`` further on.

    Returns how many steps passed.
    """
    if len(meeting.theirs.changes):
        return _by_changes(meeting, shift, first, stop)
    return _by_blocks(meeting, shift, first, stop)


@kernel(allocates=False)
def _by_changes(meeting: Meeting, shift: int, first: int, stop: int) -> int:
    """Carry each covariance, raised by its error, from step to step."""
    own, theirs = meeting.own, meeting.theirs
    lanes = _lanes_of(theirs.terms)
    covariance = _centred(_product(own.terms, first + shift, theirs.terms, first), meeting, shift, first)
    for block in range(first + 1, first + len(theirs.terms) - len(theirs.groups)):
        other = _on_each_diagonal(theirs.terms, block * lanes)
        covariance = fused(_in_each_lane(own.terms, block + shift, 1), other, covariance)
    covariance = covariance + meeting.sampling.error
    count = 0
    for step in range(first, stop):
        count = _record(covariance, meeting, shift, step, count, False)
        for field in range(2):
            other = _on_each_diagonal(theirs.changes, (2 * step + 1 - field) * lanes)
            covariance = fused(_in_each_lane(own.changes, 2 * (step + shift) + field, 2), other, covariance)
    return count


@kernel(allocates=False)
def _by_blocks(meeting: Meeting, shift: int, first: int, stop: int) -> int:
    """Turn the ring's products into suffix sums, and replace each by a new product once it is used."""
    own, theirs, ring = meeting.own.terms, meeting.theirs.terms, meeting.ring
    blocks = len(theirs) - len(meeting.theirs.groups)
    size = DIAGONALS * _lanes_of(ring)
    for block in range(blocks):
        store(ring, block * size, _product(own, first + block + shift, theirs, first + block))
    count = 0
    for begin in range(first, stop, blocks):
        suffix = _load_sheaf(ring, (blocks - 1) * size)
        for block in range(blocks - 2, -1, -1):
            suffix = suffix + _load_sheaf(ring, block * size)
            store(ring, block * size, suffix)
        prefix = suffix * 0.0
        for step in range(begin, min(begin + blocks, stop)):
            at = (step - begin) * size
            covariance = _centred(prefix + _load_sheaf(ring, at), meeting, shift, step)
            count = _record(covariance, meeting, shift, step, count, True)
            product = _product(own, step + blocks + shift, theirs, step + blocks)
            store(ring, at, product)
            prefix = prefix + product
    return count


@kernel(allocates=False, forceinline=True)
def _centred(products: Any, meeting: Meeting, shift: int, step: int) -> Any:
    """Take the product of two cores' means off a sum of products."""
    groups = meeting.theirs.groups
    mean = _in_each_lane(meeting.cutoffs, (step + shift) * FIELDS + CORE_MEAN, FIELDS)
    return fused(mean, _on_each_diagonal(groups, (step * FIELDS + CORE_MEAN) * _lanes_of(groups)), products)


@kernel(allocates=False, forceinline=True)
def _record(covariance: Any, meeting: Meeting, shift: int, step: int, count: int, has_rests: bool) -> int:
    """Add a step to the `count` that have passed, if any of its pairs does, and return the new count."""
    if not negatives(_diagonals_of(_excess(covariance, meeting, shift, step, has_rests))):
        return count
    meeting.passed[np.uint64(count)] = step
    store(meeting.covariances, count * DIAGONALS * _lanes_of(meeting.ring), covariance)
    return count + 1


@kernel(allocates=False, forceinline=True)
def _product(own: np.ndarray, step: int, theirs: np.ndarray, other_step: int) -> Any:
    """Return the sheaf of the products of some blocks of the subjects with one of each column."""
    terms = own.shape[1]
    lanes = _lanes_of(own)
    product = _in_each_lane(own, step * terms, terms) * _on_each_diagonal(theirs, other_step * terms * lanes)
    for term in range(1, terms):
        other = _on_each_diagonal(theirs, (other_step * terms + term) * lanes)
        product = fused(_in_each_lane(own, step * terms + term, terms), other, product)
    return product


# Cutoffs


@kernel(allocates=False, forceinline=True)
def _excess(covariance: Any, meeting: Meeting, shift: int, step: int, has_rests: bool) -> Any:
    """Return a sheaf that is negative where a pair of groups passes."""
    cutoffs, groups = meeting.cutoffs, meeting.theirs.groups
    lanes = _lanes_of(groups)
    row = (step + shift) * FIELDS
    at = step * FIELDS * lanes
    norm = _in_each_lane(cutoffs, row + NORM, FIELDS)
    other_norm = _on_each_diagonal(groups, at + NORM * lanes)
    if meeting.sampling.normalize:
        if has_rests:
            rest = _in_each_lane(cutoffs, row + REST, FIELDS)
            covariance = fused(rest, _on_each_diagonal(groups, at + REST * lanes), covariance)
        return norm * other_norm - covariance
    gap = _in_each_lane(cutoffs, row + CORE_LEVEL, FIELDS) - _on_each_diagonal(
        groups, at + CORE_LEVEL * lanes
    )
    scaled = covariance * _on_each_diagonal(groups, at + SCALE * lanes)
    return fused(gap, gap, norm + other_norm) - scaled * _in_each_lane(cutoffs, row + SCALE, FIELDS)


@kernel(allocates=False, forceinline=True)
def passing(meeting: Meeting, shift: int, at: int) -> tuple[int, int, int, int]:
    """Test a step that passed again, since cutoffs rise, and return a mask of lanes for each diagonal."""
    covariance = _load_sheaf(meeting.covariances, at * DIAGONALS * _lanes_of(meeting.ring))
    a, b, c, d = _diagonals_of(
        _excess(covariance, meeting, shift, meeting.passed[at], meeting.sampling.terms > 1)
    )
    return negatives((a,)), negatives((b,)), negatives((c,)), negatives((d,))


@kernel(allocates=False, forceinline=True)
def set_cutoff(meeting: Meeting, step: int, stats: np.ndarray, bsf: np.ndarray, channel: int) -> None:
    """Set a row of `cutoffs`, which has a group's fields as `_excess` takes them.

    A pair within the best-so-far is within its even share of that in some channel.
    """
    sampling = meeting.sampling
    most = NO_BSF  # the greatest share or, if normalised, 1 - c
    lost = 0.0  # the greatest (1 - c**2) N**2
    for place in range(step * sampling.width, (step + 1) * sampling.width):
        if bsf[place] == NO_BSF:
            continue
        if not sampling.normalize:
            most = max(most, bsf[place] / len(stats))
            continue
        # A flat channel would let every candidate pass, so the others share the best-so-far.
        varying = 0
        for other in range(len(stats)):
            varying += stats[other, place, WEIGHT] > 0
        weight = stats[channel, place, WEIGHT]
        if weight > 0:
            gap = bsf[place] / (2 * sampling.length * varying)
            most = max(most, gap)
            lost = max(lost, gap * (2 - gap) * sampling.length / (weight * weight))
        elif channel == 0 and varying == 0:
            most = np.inf
    group = meeting.own.groups[step, :, 0]
    row = meeting.cutoffs[step]
    row[CORE_MEAN] = -group[CORE_MEAN]
    row[SCALE] = row[CORE_LEVEL] = 0.0
    norm = np.float64(group[NORM])
    outward = 1 + sampling.rounding
    if most == NO_BSF:
        row[NORM] = np.inf
    elif not sampling.normalize:
        row[NORM] = norm - min(most / 2 * outward, _LARGEST_SINGLE if sampling.rounding else LARGEST_SQUARE)
        row[SCALE] = group[SCALE]
        row[CORE_LEVEL] = group[CORE_LEVEL]
    elif most >= 1:
        row[NORM] = _ALL_PASS
    else:
        square = norm * norm / outward - lost - sampling.error
        row[NORM] = np.sqrt(square) if square > 0 else _ALL_PASS
        if sampling.rounding:
            row[REST] = sampling.rounding * group[BULK] / LEAST_REST + np.sqrt(sampling.error)
            # Either bound holds. This takes the tighter for a candidate with twice the share in its rest.
            if (1 - most) * norm - 2 * most * group[REST] ** 2 / norm > row[NORM]:
                row[NORM] = max((1 - most) * norm, LEAST_FACTOR)
                row[REST] += most * group[REST] * outward
