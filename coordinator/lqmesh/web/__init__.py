"""The live page, on Bokeh."""
