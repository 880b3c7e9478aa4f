"""The backward deep BSDE method, its rivals, and a desk that prices with them.

The public names stand in `__init__.pyi`. Each is loaded when it is first used, so that solving an
equation loads nothing of the desk.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
