"""The desk: what a trade needs, and an equation does not.

The solvers, the store and the plots know no trades. These modules register with them what a trade
adds: its pipeline, the kernel, its stored form, its probes, its words and its panels.
"""

from deepbsde_tf.desk.pricing import kernel_sources, pipeline
from deepbsde_tf.desk.reports import tables, trade_plots
from deepbsde_tf.desk.storage import trade_format, trade_probes

__all__ = ["kernel_sources", "pipeline", "tables", "trade_format", "trade_plots", "trade_probes"]
