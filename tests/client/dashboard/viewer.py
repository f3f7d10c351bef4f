"""The dashboard as a process, and headless Chromium to look at it."""

import os
import shutil
import subprocess
from contextlib import contextmanager

from selenium import webdriver

from tests.conftest import need
from tests.rig import RYU_BFT, eventually

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1440,900",
)


@contextmanager
def dashboard(directory, *arguments):
    """Gives the URL, and expects a clean exit on SIGTERM."""
    argv = [*RYU_BFT, "dashboard", "--dir", str(directory), "--port", "0", *arguments]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen(argv, text=True, **pipes)
    try:
        url = process.stdout.readline().strip()
        assert url.startswith("http://127.0.0.1:"), process.stderr.read()
        yield url
    finally:
        process.terminate()
        _, errors = process.communicate(timeout=30)
    assert process.returncode == 0 and "Traceback" not in errors, errors


def chromium(profile):
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    need(binary and driver, "Chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*FLAGS, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def texts(browser, selector):
    """Of what is visible, read in one step, since the page redraws itself."""
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter((each) => each.checkVisibility()).map((each) => each.textContent)"""
    return browser.execute_script(script, selector)


def sees(browser, selector, *words):
    return eventually(
        lambda: [text for text in texts(browser, selector) if all(word in text for word in words)]
    )


def drawn_as_up(browser):
    return texts(browser, "#map .up, #map .good, #health.good, :is(.figures, tbody) .sign.good")


def clipped(browser, selector):
    """The texts that do not fit their boxes, or the window."""
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter((each) => each.scrollWidth > each.clientWidth + 1
            || each.getBoundingClientRect().right > innerWidth)
        .map((each) => each.textContent)"""
    return browser.execute_script(script, selector)


@contextmanager
def window(browser, width, height=900):
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def prefer(browser, scheme):
    wish = {"name": "prefers-color-scheme", "value": scheme}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [wish]})
