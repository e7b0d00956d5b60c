"""Integer arithmetic that the C SDK repeats bit for bit. Qn means a value times 2**n."""

from math import sqrt

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from collections.abc import Iterable


def clamp(value: int, low: int, high: int) -> int:
    """Return `value`, kept within `low` and `high`."""
    return low if value < low else high if value > high else value


def divide(numerator: int, denominator: int) -> int:
    """Divide by a positive number, rounding toward zero as C does."""
    return numerator // denominator if numerator >= 0 else -(-numerator // denominator)


def isqrt(value: int) -> int:
    """Return the square root rounded down, exactly, even where floats have single precision."""
    root = int(sqrt(value))
    while root * root > value:
        root -= 1
    while (root + 1) * (root + 1) <= value:
        root += 1
    return root


def log2(value: int, bits: int) -> int:
    """Return the base-2 logarithm of a positive 32-bit number in Q`bits`."""
    result = 31
    while value < 1 << 31:
        value <<= 1
        result -= 1
    for _ in range(bits):
        value = value * value >> 31
        carry = value >> 32
        value >>= carry
        result = result << 1 | carry
    return result


def exp2(value: int) -> int:
    """Return 2 to the power of a Q8 number from 0 to 22, in Q8 and within 1%."""
    part = value & 255
    return (256 + (part * (168 + (88 * part >> 8)) >> 8)) << (value >> 8)


def crc32(data: bytes) -> int:
    """Return zlib's CRC-32, which not every MicroPython port has."""
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def indices(mask: int) -> list[int]:
    """Return the positions of the set bits of a 16-bit mask, lowest first."""
    return [index for index in range(16) if mask >> index & 1]


def mask_of(positions: "Iterable[int]") -> int:
    """Return the mask with the given bits set."""
    return sum(1 << position for position in set(positions))
