"""Controllers whose gains follow a meter.

| File | Its job |
| --- | --- |
| plants.py | The plants that a reading can stand for |
| between_cases.py | The plant between two cases |
| points.py | The gains at each point, and the check between the points |
| equal_response.py | Gains that recover in the same time at each flow |
| feedforward.py | The feed-forward's gain and delays at each reading |
| figures.py | What a finished schedule does |
"""
