"""GPBoost's default Vecchia fit and prediction, on one thread. It runs in a Python of its own."""

import json
import sys
import time

import gpboost
import numpy as np

stored = np.load(sys.argv[1])
places = np.stack(np.meshgrid(stored["longitude"], stored["latitude"], indexing="ij"), axis=2)
train, test = (places[np.isfinite(stored[name])] for name in ("train", "test"))
data = stored["train"][np.isfinite(stored["train"])].astype(float)

started = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=train, cov_function="exponential", gp_approx="vecchia", num_parallel_threads=1
)
model.fit(y=data, X=np.c_[np.ones(len(train)), train])
found = model.predict(gp_coords_pred=test, X_pred=np.c_[np.ones(len(test)), test], predict_var=True)
answers = {"mean": found["mu"].tolist(), "std": np.sqrt(found["var"]).tolist()}
answers["theta"] = np.ravel(model.get_cov_pars())[:3].tolist()
print("measured: " + json.dumps(answers | {"job": time.perf_counter() - started}))
