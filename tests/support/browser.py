"""Headless Chromium, with just enough help to work a Bokeh page as a person would."""

import os
import shutil

from selenium import webdriver
from selenium.webdriver.common.keys import Keys

from sandbox import eventually

QUIET = [
    "disable-gpu",
    "disable-quic",
    "no-first-run",
    "disable-background-networking",
    "disable-component-update",
    "disable-sync",
]
MODEL = "Bokeh.documents[0].get_model_by_name(arguments[0])"
VIEW = f"Bokeh.index.find_one({MODEL}).shadow_el"


def available():
    return shutil.which("chromium") and shutil.which("chromedriver")


class Browser:
    def __init__(self, size="1500,1050"):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        flags = [
            "headless",
            f"window-size={size}",
            "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *QUIET,
        ]
        for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(f"--{flag}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        self.driver = webdriver.Chrome(
            options, webdriver.ChromeService(shutil.which("chromedriver"))
        )

    def open(self, url):
        self.driver.get(url)
        eventually(
            lambda: self.driver.execute_script("return window.Bokeh?.documents[0]?.is_idle"), 60
        )

    def get(self, name, expression):
        return self.driver.execute_script(f"return {MODEL}.{expression}", name)

    def element(self, name, selector):
        script = f"return {VIEW}.querySelector(arguments[1])"
        return self.driver.execute_script(script, name, selector)

    def text(self, name):
        return self.driver.execute_script(
            f"return {VIEW}.querySelector('.bk-clearfix').textContent", name
        )

    def click(self, name):
        self.element(name, "button").click()

    def type(self, name, text):
        self.element(name, "input").send_keys(text, Keys.TAB)

    def select(self, *ids):
        self.driver.execute_script(f"{MODEL}.value = arguments[1]", "selection", ids)
        eventually(lambda: all(name in self.text("details") for name in ids))

    def health(self):
        script = f"const data = {MODEL}.data; return data.id.map((id, i) => [id, data.health[i]])"
        return dict(self.driver.execute_script(script, "agents"))

    def errors(self):
        return [entry for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]

    def close(self):
        self.driver.quit()
