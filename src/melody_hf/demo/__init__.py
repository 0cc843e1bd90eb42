"""The Gradio app. `page.py` lays it out, `studio.py` and `radio.py` do the work, and `space.py` publishes it."""
