"""Pay for A once: keep its rows, its columns or its range, where that saves time and fits."""

import numpy as np
from scipy import linalg

from pde_m3c.linalg.arrays import Array, unit_columns
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.model.costs import flop_seconds, model_seconds
from pde_m3c.model.operator_tests import data_weights
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values
from pde_m3c.model.psi import Psi
from pde_m3c.model.table import Table

# What a search, one iteration by probes, and one solve with Ψ spend on A and Aᵀ: in columns of a
# wide block, of which a lone column costs ten.
SEARCH_PRODUCTS, ITERATION_PRODUCTS, MEAN_PRODUCTS = 5000, 500, 1000
# For each datum, forming Ψ takes one with each, and its gradient another with Aᵀ.
FACTOR_PRODUCTS = 3

# A table this small is quicker than a call to any model, so nothing is timed.
_SMALL_ENTRIES = 2**20
_MEMORY_SHARE = 1 / 8
# What a range may leave out, and what a table may differ from the model by, as shares of A x.
_RANGE_ERROR, _TABLE_ERROR = 1e-8, 1e-6
_SKETCH_COLUMNS = 48


class Keeper:
    """Decides for one run's `operators`, and gives them their table."""

    def __init__(self, operators: Operators) -> None:
        self._operators, self._problem = operators, operators.problem
        problem, comm = self._problem, self._problem.space.comm
        self._ranks = 1 if comm is None else comm.size
        self._rows, self._columns = len(problem.data), problem.space.size
        self._sensors = len(problem.kept) // problem.forward._readings_per_sensor

    @property
    def passes(self) -> int:
        """The products that a whole table takes."""
        return min(self._sensors, self._rows, self._columns)

    def table_seconds(self, rank: int | None = None) -> float:
        """What a product with the whole table would take, or with a range of that `rank`."""
        columns = self._columns / self._ranks
        entries = self._rows * columns if rank is None else rank * (self._rows + columns)
        return 2 * entries * self._operators.team.agree(flop_seconds())

    def fits(self, rank: int | None = None) -> bool:
        """Whether the whole table does, or a range of that `rank`."""
        columns = self._columns / self._ranks
        entries = self._rows * columns if rank is None else rank * (2 * self._rows + columns)
        return self._operators.team.agree(8 * entries < _MEMORY_SHARE * memory_per_rank())

    def pays(self, values: Values, products: int) -> bool:
        """Whether a whole table is the quicker way to that many `products`. Collective."""
        if self._problem.forward._is_matrix or self.passes >= products or not self.fits():
            return False
        # Its sums are in double precision, which is worth any time.
        if self._operators.imprecise and not self._problem.forward.parameters:
            return True
        if self._rows * self._columns <= _SMALL_ENTRIES:
            return 2 * self.passes <= products
        saved = (products - self.passes) * model_seconds(self._operators, values)
        return saved > products * self.table_seconds()

    def keep(self, values: Values, products: int) -> None:
        """Keep A at these `values`, if that pays over the `products` to come. Collective."""
        operators, forward = self._operators, self._problem.forward
        settled = operators.table_at(values) is not None or products <= operators.declined
        if forward._is_matrix or operators.team.all(settled):
            return
        operators.table = table = None
        operators.declined = 0 if forward.parameters else products
        if self.pays(values, products):
            table = Table(values, self._whole(values))
        elif not (forward.parameters or operators.imprecise):
            table = self._range(products)
        if table is not None and self._agrees(table):
            operators.table = table

    def _whole(self, values: Values) -> Array:
        """Aᵀ. Products with unit vectors sum nothing, so they give it to the last digit."""
        operators, space, kept = self._operators, self._problem.space, self._problem.kept

        def prepare() -> None:
            self._problem.forward.prepare(**values)

        if self.passes == self._columns:
            images = operators.team.share(
                lambda part: operators.forward(
                    unit_columns(space.size, part)[space.numbers], values
                ),
                space.size,
                operators.width,
                prepare,
            )
            return np.hstack(images).T[space.numbers]
        if self.passes == self._rows:
            return operators.fields(
                lambda part: operators.adjoint(unit_columns(self._rows, part), values),
                self._rows,
                prepare,
            )
        readings = len(kept) // self._sensors
        rows = operators.fields(
            lambda part: operators.sensor_rows(part, values), self._sensors, prepare, readings
        )
        return rows[:, np.arange(len(kept)).reshape(-1, readings).T.ravel()[kept]]

    def _images(self, values: Values, columns: range) -> Array:
        """A times random fields."""
        operators, space = self._operators, self._problem.space

        def work(part: slice) -> Array:
            fields = space.white_noise(generators(0, Stream.SKETCH, columns[part]))
            return operators.forward(fields, values)

        return np.hstack(operators.team.share(work, len(columns), operators.width))

    def _range(self, products: int) -> Table | None:
        """A = U B for a basis U of its images, which grows until new images lie in it."""
        operators, seconds = self._operators, model_seconds(self._operators, {})
        basis, weights, error = np.empty((self._rows, 0)), np.empty(0), 1.0
        rank = 2 * _SKETCH_COLUMNS
        while error > _RANGE_ERROR:
            saved = (products - 2 * rank) * seconds
            if saved < 2 * products * self.table_seconds(rank) or not self.fits(rank):
                return None
            images = self._images({}, range(done := basis.shape[1], done + _SKETCH_COLUMNS))
            weights = weights if done else data_weights(self._problem.noise, images)
            size, before = np.linalg.norm(images := weights * images), error
            for again in (False, True):
                images -= basis @ (basis.T @ images)
                error = error if again else operators.team.agree(np.linalg.norm(images) / size)
                images = linalg.qr(images, mode="economic")[0]
            if not weights.all() or done + _SKETCH_COLUMNS >= self._rows:
                return None
            basis = np.hstack([basis, images])
            if done and error > _RANGE_ERROR:
                # If the error went on falling by the same factor with each block.
                blocks = np.log(_RANGE_ERROR / error) / np.log(min(error / before, 0.99))
                rank = basis.shape[1] + int(np.ceil(blocks)) * _SKETCH_COLUMNS
        pulled = operators.fields(
            lambda part: operators.adjoint(weights * basis[:, part], {}), basis.shape[1]
        )
        return Table({}, pulled, basis / weights)

    def _agrees(self, table: Table) -> bool:
        """Whether it gives what the model's own `apply` does. Else the run's tests will say why."""
        operators, space = self._operators, self._problem.space
        image = self._images(table.values, range(10**6, 10**6 + 1))
        x = space.white_noise(generators(0, Stream.SKETCH, range(10**6, 10**6 + 1)))
        weights = data_weights(self._problem.noise, image)
        error, size = (
            np.linalg.norm(weights * y) for y in (table.times(x, space.comm) - image, image)
        )
        return operators.team.agree(
            bool(error <= max(_TABLE_ERROR, 30 * operators.precision) * size)
        )


def keep_for_probes(psi: Psi) -> None:
    """Keep what pays over one iteration by probes: A where it moves, and A C Aᵀ. Collective."""
    operators, problem = psi.operators, psi.problem
    if problem.forward.parameters:
        Keeper(operators).keep(psi.forward_values, ITERATION_PRODUCTS)
    if operators.team.all(operators.table_at(psi.forward_values) is not None):
        # A column by the root is a quarter of the work of a product with Ψ.
        most = 2 * ITERATION_PRODUCTS * operators.has_root(psi.prior_values)
        if psi.size <= (MEAN_PRODUCTS if psi.has_one_shape else most):
            psi.keep_signal()
