"""The line dialogue of a modem that answers `AT+NAME=...` with `+NAME: ...`."""

import time

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Protocol

    class Port(Protocol):
        """pyserial's Serial, or MicroPython's UART. Open it with a read timeout of a second or less."""

        def readline(self) -> "bytes | None": ...

        def write(self, __data: bytes) -> "int | None": ...


class ModemError(Exception):
    """The modem did not answer, or refused a command."""


class Clock:
    """Milliseconds since it was made. MicroPython's own ticks wrap early, at a point that varies by port."""

    def __init__(self) -> None:
        self._total = 0
        self._last = self._ticks()

    def __call__(self) -> int:
        now = self._ticks()
        passed = time.ticks_diff(now, self._last) if hasattr(time, "ticks_diff") else now - self._last
        self._total += abs(passed)  # Negative only after days asleep, which no duty cycle outlasts.
        self._last = now
        return self._total

    @staticmethod
    def _ticks() -> int:
        return int(time.ticks_ms() if hasattr(time, "ticks_ms") else time.monotonic() * 1000)


class Dialogue:
    """Sends commands and picks their answers out of whatever else the modem prints."""

    def __init__(self, port: "Port", timeout_ms: int) -> None:
        self._port = port
        self._timeout_ms = timeout_ms
        self._clock = Clock()
        self._partial = b""

    def ask(self, name: str, argument: str = "", start: str = "") -> str:
        """Return the first answer to a command that begins with `start`."""
        answers = self.answers(name, argument)
        while True:
            source, text = next(answers)
            if source == name and text.startswith(start):
                return text

    def answers(self, name: str, argument: str = "", extra_ms: int = 0) -> "Iterator[tuple[str, str]]":
        """Send a command, then yield each line as (source, text) until time runs out.

        Errors name only the command, since its argument may be a key.
        """
        command = "AT" if name == "AT" else f"AT+{name}"
        self._port.write((f"{command}={argument}\r\n" if argument else f"{command}\r\n").encode())
        deadline = self._clock() + self._timeout_ms + extra_ms
        while self._clock() < deadline:
            self._partial += self._port.readline() or b""
            if not self._partial.endswith(b"\n"):
                continue
            line = bytes([byte for byte in self._partial if 32 <= byte < 127]).decode()  # Without noise.
            self._partial = b""
            source, _, text = line[line.find("+") + 1 :].partition(":")
            text = text.strip()
            if source in (name, "AT") and text.startswith("ERROR"):
                raise ModemError(f"the modem refused {command}: {text}")
            yield source, text
        raise ModemError(f"no answer to {command}: check the wiring, the power and the baud rate")


def numbers(text: str) -> list[int]:
    """Return the unsigned whole numbers in an answer; raise ModemError if there are none."""
    found = "".join([char if char.isdigit() else " " for char in text]).split()
    if not found:
        raise ModemError(f"expected a number from the modem, not '{text}'")
    return [int(digits) for digits in found]
