"""A browser, and the MLflow UI in it. Set MMAC_SCREENSHOTS to a folder to keep a picture of each page."""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from commands import BIN, background, free_port, listening, wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
SHOWS_AN_ARTIFACT = "[...document.images].some(i => i.src.startsWith('blob:') && i.naturalWidth > 300)"


@pytest.fixture
def page():
    if not CHROMIUM:
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=40_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(60_000)
        yield page
        picture(page, "last")
        browser.close()


def picture(page, name):
    if folder := os.environ.get("MMAC_SCREENSHOTS"):
        page.wait_for_timeout(1000)
        page.screenshot(path=Path(folder, f"{name}.png"))


@contextmanager
def mlflow_ui(folder, page, log):
    """Open the page that `mmac ui` prints. Yields the address of the experiment."""
    with background(log, BIN / "mmac", "ui", folder, "--port", port := free_port()):
        wait_for(lambda: listening(port))
        page.goto(re.search(r"http\S+/runs\S+", log.read_text())[0])
        page.get_by_role("button", name="Close", exact=True).click()  # MLflow's assistant
        yield f"http://127.0.0.1:{port}/#/experiments/1"
