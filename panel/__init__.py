"""The live panel: a page on loopback, over the host API."""
