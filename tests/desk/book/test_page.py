"""The report, in headless Chromium."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.desk.book.plain_book import CALLS, call, write

HOSTILE = [
    "<script>document.title='taken'</script>",
    '"><img src=x onerror="document.title=\'taken\'">',
    "{{ 7 * 7 }} &amp; </td>" + "W" * 120,
]


@pytest.fixture
def browser(tmp_path):
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    quiet = "disable-background-networking disable-component-update disable-sync disable-quic"
    for flag in [
        "headless",
        "no-first-run",
        f"user-data-dir={tmp_path / 'profile'}",
        *quiet.split(),
    ]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


@pytest.mark.slow
def test_names_stay_text_the_table_sorts_and_the_page_fits_a_phone(run_cli, tmp_path, browser):
    rows = zip(HOSTILE, (9, -100, 20), (100, 50, 20), strict=True)
    trades = [call(name, name, quantity, strike) for name, quantity, strike in rows]
    file = write(tmp_path, [call(f"{HOSTILE[0]}!", "<b>none", 1, 1), *trades], names=HOSTILE)
    assert run_cli("book", file, "--report", tmp_path / "page.html", "--spot=0.1")[0] == 2
    browser.get((tmp_path / "page.html").as_uri())

    def texts(selector):
        return [each.text for each in browser.find_elements(By.CSS_SELECTOR, selector)]

    assert browser.title == "book (incomplete)"
    assert (len(texts("script")), texts("img, td b")) == (1, [])
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert texts("#risk td.name") == texts("#trades td:first-child")[1:] == HOSTILE
    for part in ("#totals", "#risk", "#scenarios", "#cash-flows"):
        assert "(incomplete)" in texts(part)[0]
    assert texts("#cash-flows td.name") == ["2028-01"]
    quantity = browser.find_elements(By.CSS_SELECTOR, "#trades th button")[2]
    for order in (["-100", "1", "9", "20"], ["20", "9", "1", "-100"]):
        quantity.click()
        assert texts("#trades td:nth-child(3)") == order
    for width in (1366, 375):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width


@pytest.mark.slow
def test_the_page_shows_vega_the_profit_and_the_worst_scenarios(run_cli, tmp_path, browser):
    (tmp_path / "stress.csv").write_text("name,spot\nup,0.1\n<b>crash,-0.2\nbad,much\n")
    words = ["--out", tmp_path / "runs", "--report", tmp_path / "page.html"]
    words += ["--stress", tmp_path / "stress.csv"]
    run_cli("book", write(tmp_path, CALLS[:1]), *words)
    run_cli("book", write(tmp_path, CALLS[:1], "2027-01-05", spot=[103, 50, 20]), *words)
    browser.get((tmp_path / "page.html").as_uri())

    def found(selector):
        return browser.find_elements(By.CSS_SELECTOR, selector)

    assert found("#risk th")[1].text == "Delta"
    (darkest,) = (c for c in found(".heat td") if "0.65" in c.value_of_css_property("background"))
    assert float(darkest.text) == pytest.approx(3.8, abs=0.15)
    bars = {
        r.text.split()[0]: r.find_element(By.TAG_NAME, "rect").rect for r in found("#waterfall tr")
    }
    assert bars["spot"]["width"] > bars["P&L"]["width"] > 20 * bars["time"]["width"] > 0
    assert [cell.text for cell in found("#worst td.name")] == ["<b>crash", "up"]
    assert "row 4: spot: 'much'" in found("#worst .alert")[0].text
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
