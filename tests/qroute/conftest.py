import shutil

import pytest

from tests.helpers import require_program


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    require_program("chromium")
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        trouble = []
        tab.on("console", lambda message: trouble.append(message.text))
        tab.on("pageerror", lambda error: trouble.append(str(error)))
        tab.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        tab.on("request", lambda r: r.is_navigation_request() or trouble.append(r.url))
        yield tab
    assert not trouble
