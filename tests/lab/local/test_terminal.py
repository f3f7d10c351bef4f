"""Each line that the app prints is shown once, whatever becomes of the copies."""

import pytest

from ryu_bft.lab.local.terminal import OutputPrinter

RUN = b"--- ryu-bft: run 1 ---\n"


def on(index, text):
    return b"\x1e%d\x1e%s" % (index, text)


class Terminal:
    def __init__(self, directory):
        self.logs = {name: directory / name for name in ("c1", "c2")}
        self.shown, self.said = bytearray(), []
        self.output = OutputPrinter(self.logs, self.shown.extend, self.said.append)

    def gets(self, copy, text, mode="ab"):
        with self.logs[copy].open(mode) as file:
            file.write(text)
        self.output.show()
        return bytes(self.shown)


@pytest.fixture
def terminal(tmp_path):
    return Terminal(tmp_path)


@pytest.mark.parametrize("step", [1, 3, 1000])
def test_equal_lines_and_unfinished_ones_are_kept_however_the_bytes_arrive(terminal, step):
    text = RUN + on(1, b"same\nsame\n") + on(12, b"wait...") + on(13, b" done\nend")
    for at in range(0, len(text), step):
        for copy in terminal.logs:
            terminal.gets(copy, text[at : at + step])
    terminal.output.finish()
    assert terminal.shown == b"same\nsame\nwait... done\nend"


def test_a_copy_that_dies_is_named_and_neither_its_dump_nor_its_replay_hides_or_repeats(terminal):
    dump = b"Fatal\ndump\n--- ryu-bft: the app was killed by SIGSEGV ---\n"
    terminal.gets("c1", RUN + on(1, b"a\n") + dump + RUN + on(1, b"a\n"))
    assert terminal.gets("c2", RUN + on(1, b"a\n") + on(2, b"b\n")) == b"a\nFatal\ndump\nb\n"
    assert terminal.said == ["on c1, the app was killed by SIGSEGV"]


def test_a_log_that_starts_again_is_followed(terminal):
    terminal.gets("c1", RUN + on(1, b"a long line\n"))
    assert terminal.gets("c1", on(2, b"b\n"), "wb") == b"a long line\nb\n"


def test_what_an_earlier_start_has_shown_is_not_shown_again(terminal, tmp_path):
    terminal.gets("c1", RUN + on(1, b"old\n"))
    assert Terminal(tmp_path).gets("c1", RUN + on(1, b"old\n") + on(2, b"new\n")) == b"new\n"
