"""A real TensorBoard server on loopback, and a real browser to open it in."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
    "disable-sync disable-dev-shm-usage window-size=1400,900"
)
# TensorBoard's tabs are web components, whose shadow trees a plain selector does not enter.
DEEP_SELECT = """
const found = [];
(function walk(root) {
    for (const element of root.querySelectorAll("*")) {
        if (element.matches(selector) && element.getBoundingClientRect().width) found.push(element);
        if (element.shadowRoot) walk(element.shadowRoot);
    }
})(document);
"""


@contextmanager
def server(log_dir):
    """The address of a server for `log_dir`."""
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", log_dir, "--host=127.0.0.1", "--port=0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            addresses = (re.search(r"http://127\.0\.0\.1:\d+/", line) for line in process.stderr)
            yield next(filter(None, addresses))[0]
        finally:
            process.terminate()


@contextmanager
def browser(profile):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    loopback_only = "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    for flag in (*FLAGS.split(), loopback_only, f"user-data-dir={profile}"):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def shown(chrome, selector, expression, count=1):
    """The values of `expression` over the visible elements `e` that match, once `count` are not empty."""
    script = f"const selector = arguments[0]; {DEEP_SELECT} return found.map(e => {expression});"

    def values(_):
        found = [value for value in chrome.execute_script(script, selector) if value]
        return len(found) >= count and found

    return WebDriverWait(chrome, 120, 0.5).until(values, selector)
