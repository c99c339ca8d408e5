"""Reads a fuzzer's bytes as a run of choices. Past their end, every choice is the first."""


class Choices:
    def __init__(self, data):
        self._data, self._at = data, 0

    def __bool__(self):
        return self._at < len(self._data)

    def take(self, count):
        self._at += count
        return self._data[self._at - count : self._at]

    def rest(self):
        return self.take(len(self._data))

    def below(self, limit):
        return int.from_bytes(self.take(((limit - 1).bit_length() + 7) // 8)) % limit

    def pick(self, *options):
        return options[self.below(len(options))]

    def rarely(self):
        return self.below(256) >= 232

    def text(self):
        return self.take(self.below(256 if self.rarely() else 16))

    def number(self, bits, near=0):
        """Any value of that width, but mostly one close to `near` or to a power of two."""
        match self.below(6):
            case 0:
                value = near + self.below(256)
            case 1:
                value = near - self.below(256)
            case 2:
                value = near + self.pick(1, -1) * (1 << self.below(bits))
            case 3:
                value = (1 << self.below(bits + 1)) - self.below(4)
            case 4:
                value = self.below(4)
            case _:
                value = self.below(1 << bits)
        return value % (1 << bits)

    def damage(self, data):
        """The data, mostly as it is."""
        while self.rarely():
            at, cut = self.below(len(data) + 1), self.below(4)
            data = data[:at] + self.take(self.pick(cut, 0, 8)) + data[at + cut :]
        return data
