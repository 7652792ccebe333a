"""What `offload`'s processes load beforehand, and the API's own process never needs."""

import gc
from importlib import import_module

for _name in ("formats.opendss.reader", "formats.pandapower.reader", "formats.series.reader"):
    import_module(f"app.{_name}")
gc.freeze()
