"""Register allocation: temporaries take places after the lasting values, and give them up after their last use."""

from emsde._program.instructions import LOOK_UPS, Value
from emsde._tape.accumulator import Operation

# An opcode and its operands, as the core takes them.
Placed = tuple[str, list[int]]


class Memory:
    """The rows, or the scalars. `size` counts those in use."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._free: list[int] = []

    def reserve(self) -> int:
        """A new place that is never reused."""
        self.size += 1
        return self.size - 1

    def allocate(self, code: list[Operation]) -> list[Placed]:
        """The code with a place for each value. Its temporaries all live in this memory."""
        last_use = {value: at for at, (_, operands) in enumerate(code) for value in operands if value.is_temporary}
        places: dict[Value, int] = {}
        placed = []
        for at, (opcode, operands) in enumerate(code):
            if opcode == "store" and operands[0].is_temporary:
                places[operands[0]] = self._free.pop() if self._free else self.reserve()
            numbers = [places[value] if value.is_temporary else value.place for value in operands]
            if opcode in LOOK_UPS:
                numbers.append(operands[0].length)
            placed.append((opcode, numbers))
            for value in operands:
                if value in places and last_use[value] == at:
                    self._free.append(places.pop(value))
        return placed
