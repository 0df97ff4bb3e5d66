"""Tune a support vector machine on the breast-cancer data that ships with scikit-learn."""

from typing import Any

from sklearn.datasets import load_breast_cancer
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from optimizer import Categorical, Integer, Real, Space, minimize

features, labels = load_breast_cancer(return_X_y=True)
space = Space(
    {
        "kept": Integer(2, 30),
        "kernel": Categorical(["rbf", "sigmoid", "linear"]),
        "C": Real(1e-2, 1e2, log=True),
        "gamma": Real(1e-4, 1, log=True),
    }
)


def accuracy(x: dict[str, Any]) -> float:
    classifier = SVC(kernel=x["kernel"], C=x["C"], gamma=x["gamma"])
    model = make_pipeline(StandardScaler(), SelectKBest(k=x["kept"]), classifier)
    return cross_val_score(model, features, labels, cv=5).mean()


result = minimize(accuracy, space, budget=100, seed=0, maximize=True, progress=True)
print(f"cross-validated accuracy {result.f:.4f} with {result.x}")
