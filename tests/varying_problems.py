"""Problems with variable coefficients and known solutions."""

import numpy as np
from walled_problems import outward_normals

from wossurrogate import EllipticProblem, Robin
from wossurrogate.formulas import Formula

ALL = ("diffusivity", "drift", "killing")


class Manufactured:
    """u = 2 + sin(a·x) for ½∇·(kA∇u) + b·∇u − ru + f = 0, with derivatives worked by hand."""

    def __init__(self, dim, varying=ALL, covariance=None):
        self.dim, self.varying = dim, varying
        self.a = np.linspace(1.5, 2.5, dim) / np.sqrt(dim)
        self.covariance = np.eye(dim) if covariance is None else np.array(covariance)
        last = f"x{dim - 1}"
        self.formulas = {
            "diffusivity": f"3*exp(x0 + sin(2*{last}))",
            "drift": [f"4*x{j} + 3*cos(2*x{(j + 1) % dim})" for j in range(dim)],
            "killing": f"1 + 6*(x0 + {last})**2",
        }
        self.formulas["drift"] = [f"({each})/{dim**0.5}" for each in self.formulas["drift"]]

    def function(self, name):
        given = self.formulas[name]
        if name != "drift":
            return Formula(name, given, self.dim, False)
        components = [Formula(name, each, self.dim, False) for each in given]
        return lambda X: np.column_stack([each(X) for each in components])

    def u(self, X):
        return 2 + np.sin(X @ self.a)

    def gradient(self, X):
        return np.cos(X @ self.a)[:, None] * self.a

    def k(self, X):
        return self.function("diffusivity")(X) if "diffusivity" in self.varying else np.ones(len(X))

    def source(self, X):
        gradient, k = self.gradient(X), self.k(X)
        total = -0.5 * k * (self.a @ self.covariance @ self.a) * np.sin(X @ self.a)
        if "diffusivity" in self.varying:
            flow = gradient @ self.covariance
            total += 0.5 * k * (flow[:, 0] + 2 * np.cos(2 * X[:, -1]) * flow[:, -1])
        if "drift" in self.varying:
            total += (self.function("drift")(X) * gradient).sum(axis=1)
        if "killing" in self.varying:
            total -= self.function("killing")(X) * self.u(X)
        return -total

    def walls(self, domain, values, h="1 + x0**2"):
        """A boundary with u on the parts `values`, and a wall that u satisfies on the rest."""

        def flux(X):
            conormals = outward_normals(domain, X) @ self.covariance / 2
            return self.k(X) * (conormals * self.gradient(X)).sum(axis=1)

        return {"default": Robin(h, ambient=self.u, flux=flux)} | dict.fromkeys(values, self.u)

    def problem(self, domain, as_functions=False, **changes):
        given = {n: self.function(n) if as_functions else self.formulas[n] for n in self.varying}
        if "diffusivity" in given:
            given["diffusion_scale"] = given.pop("diffusivity")
        given |= {"boundary": self.u, "source": self.source, "covariance": self.covariance}
        return EllipticProblem(domain, **given | changes)
