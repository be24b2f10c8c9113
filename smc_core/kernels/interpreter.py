"""Run a program over a cloud of particles, a tile at a time.

A cloud is one block of memory: the numbers that all particles share, then its columns.
"""

from smc_core.kernels.cache import entry, inline
from smc_core.kernels.opcodes import TILE, WORK_COLUMNS, Frame, Header, Region
from smc_core.kernels.shared import run_shared
from smc_core.kernels.thread_pool import (
    MOST_THREADS,
    claim,
    finish,
    post,
    wait_for_work,
    wait_until_done,
)
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    Pointer,
    address_of,
    call_with_5,
    word,
    words,
)

# The spare cache line keeps registers from competing for the same cache sets.
REGISTER_BYTES = 8 * TILE + 64


def column_bytes(particles: int) -> int:
    """The distance between columns, with room for the samplers to run past the last particle."""
    return 16 * LANES * (particles // (2 * LANES) + 1) + 64


@inline
def _seek(frame: Pointer, tile: int) -> None:
    for region in range(Region.SOURCE.value, Region.SPILL + 1):
        frame[Frame.CURSOR + region] = frame[Frame.BASE + region] + 8 * TILE * tile
    partials = frame[Frame.BASE + Region.PARTIAL]
    frame[Frame.CURSOR + Region.PARTIAL] = partials + VECTOR_BYTES * tile


@inline
def _share(frame: Pointer) -> int:
    """How many tiles a thread claims at a time."""
    return int(min(frame[Frame.PARTICLES.value] // (10 * TILE) + 1, 8))


@inline
def _run_section(frame: Pointer, start: int, end: int, first: int, count: int) -> None:
    call_with_5(frame[Frame.SECTION.value], address_of(frame), start, end, first, count)


@inline
def _run_tiles(frame: Pointer, start: int, end: int, first: int, stop: int) -> None:
    for tile in range(first, stop):
        count = min(TILE, frame[Frame.PARTICLES.value] - TILE * tile)
        if count > 0:
            _seek(frame, tile)
            _run_section(frame, start, end, TILE * tile, count)


@inline
def _lay_out(frame: Pointer, header: Pointer, scratch: int, column: int, tiles: int) -> None:
    registers = scratch + VECTOR_BYTES * header[Header.SCALARS.value]
    threads = MOST_THREADS if frame[Frame.THREAD_POOL.value] else 1
    partials = registers + REGISTER_BYTES * header[Header.REGISTERS.value] * threads
    spills = partials + VECTOR_BYTES * tiles * header[Header.PARTIALS.value]
    shared = header[Header.SHARED.value]
    source, target = frame[Frame.SOURCE.value] + shared, frame[Frame.TARGET.value] + shared
    bases = (header[Header.CONSTANTS.value], scratch, partials, registers, source, target, spills)
    vectors = VECTOR_BYTES * tiles
    strides = (VECTOR_BYTES, VECTOR_BYTES, vectors, REGISTER_BYTES, column, column, column)
    for region in range(len(bases)):
        frame[Frame.BASE + region] = frame[Frame.CURSOR + region] = bases[region]
        frame[Frame.STRIDE + region] = strides[region]
    frame[Frame.WORK.value] = spills + column * header[Header.SPILLS.value]
    frame[Frame.INSTRUCTIONS.value] = header[Header.INSTRUCTIONS.value]
    frame[Frame.TABLES.value] = header[Header.TABLES.value]


@entry
def run(frame_address: int, program: int, scratch: int, column: int) -> int:
    """Run `program` as the frame describes, on the thread pool if the frame names one.

    Returns 0; or, having done nothing, how many more bytes are needed before the frame's limit.
    """
    frame, header = words(frame_address), words(program)
    tiles = (frame[Frame.PARTICLES.value] + TILE - 1) // TILE
    _lay_out(frame, header, scratch, column, tiles)
    lacking: int = frame[Frame.WORK.value] + WORK_COLUMNS * column - frame[Frame.LIMIT.value]
    if lacking > 0:
        return lacking
    native = header[Header.NATIVE.value]
    if frame[Frame.PARTICLES.value] == 1 and not frame[Frame.VECTORS.value]:
        start = header[Header.SIZE.value]
        if native:  # The other sections' code is for whole tiles.
            end = header[Header.SIZE + 1]
            call_with_5(words(native)[0], frame_address, start, end, word(0), word(1))
            start = end
        run_shared(frame, start, header[Header.SIZE + header[Header.SECTIONS.value]])
        return 0
    pool, share = frame[Frame.THREAD_POOL.value], _share(frame)
    for section in range(header[Header.SECTIONS.value]):
        start, end = header[Header.SIZE + section], header[Header.SIZE + section + 1]
        frame[Frame.SECTION.value] = (
            words(native)[section] if native else header[Header.INSTRUCTIONS.value]
        )
        if section == 0 and not (native or frame[Frame.VECTORS.value]):
            _seek(frame, 0)
            run_shared(frame, start, end)
        elif section % 2 == 0:
            _seek(frame, 0)
            _run_section(frame, start, end, word(0), LANES if frame[Frame.VECTORS.value] else 1)
        elif pool == 0:
            _run_tiles(frame, start, end, word(0), tiles)
        else:
            post(pool, frame_address, start, end, (tiles + share - 1) // share)
            part, done = claim(pool, True), 0
            while part >= 0:
                _run_tiles(frame, start, end, share * part, share * (part + 1))
                part, done = claim(pool, True), done + 1
            finish(pool, done)
            wait_until_done(pool)
    return 0


@entry
def assist(pool: int, frame_address: int, helper: int) -> None:
    """A pool thread's loop: claim tiles of the leader's runs and compute them, until none come.

    `helper` is the thread's number, which chooses its own block of registers.
    """
    frame = words(frame_address)
    while True:
        part, leader, start, end = wait_for_work(pool)
        if part < 0:
            return
        for i in range(Frame.SIZE.value):
            frame[i] = words(leader)[i]
        registers = frame[Frame.BASE + Region.REGISTER]
        room = (frame[Frame.BASE + Region.PARTIAL] - registers) // MOST_THREADS
        frame[Frame.CURSOR + Region.REGISTER] = registers + helper * room
        share = _share(frame)
        _run_tiles(frame, start, end, share * part, share * (part + 1))
        finish(pool, 1)
