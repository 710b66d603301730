"""Controllers from a specification: limits on sensitivity and on noise gain, and what else the job needs.

| File | Its job |
| --- | --- |
| problem.py | What is asked, and how well a controller does it |
| disturbance.py | The cost: the output after a step at the plant's input |
| step.py | One convex step to a better controller |
| descent.py | Steps, until they gain no more |
| starts.py | Controllers that stabilise the plant, to begin from |
| search.py | The best PID, and from there the best of a higher order |
| tones.py | Where the controller gets resonators |
| fulfilment.py | From there to a loop that meets each requirement |
| feasibility.py | The whole search, and what to say when the limits cannot be met |
| conflicts.py | What to say when a requirement cannot be met |
| shaping.py | The feed-forward |
"""
