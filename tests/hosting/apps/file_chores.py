"""What apps do with files. Each step gives something to compare, and is an input of its own."""

import csv
import glob
import gzip
import json
import logging.handlers
import os
import pickle
import shutil
import sqlite3
import tempfile
import zipfile
from pathlib import Path

import numpy
import pandas


def refusal(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return f"{type(error).__name__}: {error}"


def steps():
    Path("rows.csv").write_text("n,square\n")
    for n in range(3):
        with open(os.path.abspath("rows.csv"), "a+") as file:
            csv.writer(file).writerow([n, n * n])
        yield file.name == os.path.abspath("rows.csv"), os.path.getsize("rows.csv")
    table = pandas.read_csv("rows.csv")
    table.to_csv("old.csv", mode="a", header=False)
    numpy.save("squares", table.square.to_numpy())
    yield numpy.load("squares.npy").tolist(), Path("old.csv").read_text()

    os.makedirs("out/deep/er")
    with open("out/deep/model.pkl", "wb") as file:
        pickle.dump({"a": 1}, file)
    with gzip.open("out/x.gz", "wt") as file:
        file.write("packed")
    with zipfile.ZipFile("out/x.zip", "w") as archive:
        archive.write("rows.csv")
    yield gzip.decompress(Path("out/x.gz").read_bytes()), zipfile.ZipFile("out/x.zip").namelist()
    os.remove("out/x.gz")
    Path("out/x.zip").unlink()
    os.rename("given", "out/moved")
    yield sorted((top, sorted(dirs), sorted(names)) for top, dirs, names in os.walk("."))
    shutil.copytree("out/moved", "again")
    shutil.rmtree("out/moved/inner")
    yield sorted(glob.glob("**/*.txt", recursive=True)), sorted(map(str, Path().rglob("*.pkl")))

    with tempfile.NamedTemporaryFile("w", dir=".", delete=False) as file:
        json.dump([1], file)
    os.replace(file.name, "state.json")
    with tempfile.TemporaryDirectory(dir=".") as scratch, tempfile.TemporaryFile() as nameless:
        Path(scratch, "x").write_text("x")
        with tempfile.NamedTemporaryFile(dir=scratch) as brief:
            yield os.path.exists(brief.name), nameless.write(b"x")
    yield os.path.exists(scratch), Path("state.json").read_text()

    log = logging.Logger("chores")
    log.addHandler(logging.handlers.RotatingFileHandler("app.log", maxBytes=20, backupCount=2))
    database = sqlite3.connect("flows.db")
    database.execute("CREATE TABLE flows (n)")
    with open("status", "w") as status, open("patched", "r+b") as patched:
        for n in range(7):
            log.warning("line %d", n)
            with database:
                database.execute("INSERT INTO flows VALUES (?)", (n,))
            status.seek(0)
            status.write(str(n) * (n + 1))
            patched.seek(10_000 + n)
            patched.write(b"!")
            yield database.execute("SELECT sum(n) FROM flows").fetchone()
    database.close()

    os.symlink("out/deep", "short")
    Path("short/../beside").write_text("through a link")
    Path("link-to-old").write_text("through the user's link")
    os.chmod("again/a.txt", 0o755)
    os.mkdir("new")
    os.chdir("new")
    Path("here").touch()
    yield os.path.basename(os.getcwd()), os.listdir(), os.readlink("../short")
    os.chdir("..")
    yield [
        refusal(open, "missing"),
        refusal(open, "missing/x", "w"),
        refusal(open, "old.csv", "x"),
        refusal(open, "old.csv/x"),
        refusal(open, "out"),
        refusal(open, "old.csv/"),
        refusal(open, "missing/", "w"),
        refusal(os.mkdir, "out"),
        refusal(os.rmdir, "untouched"),
        refusal(os.rename, "missing", "x"),
        refusal(os.listdir, "old.csv"),
        refusal(Path(os.devnull).write_text, "x"),
    ]
