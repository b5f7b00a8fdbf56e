"""SDMetrics' column shapes and column pair trends, as JSON. It can run in an environment of its own.

python benchmarks/tables/second_judge.py TRAINING.csv SAMPLES.csv
"""

import json
import sys

import pandas as pd
from sdmetrics.reports import QualityReport

real, synthetic = map(pd.read_csv, sys.argv[1:])
kinds = {name: "numerical" if pd.api.types.is_numeric_dtype(real[name]) else "categorical" for name in real}
metadata = {"tables": {"table": {"columns": {name: {"sdtype": kind} for name, kind in kinds.items()}}}}
report = QualityReport()
report.real_correlation_threshold = report.real_association_threshold = 0  # so that every pair counts
report.generate({"table": real}, {"table": synthetic}, metadata, verbose=False)
scores = report.get_properties().set_index("Property").Score
print(json.dumps([scores["Column Shapes"], scores["Column Pair Trends"]]))
