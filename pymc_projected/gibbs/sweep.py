"""One sweep of the Polyhedral Cone Hierarchical Gibbs sampler.

The sampler is that of Everink, Dong and Andersen, "Bayesian Inference with Projected Densities".
It draws x by randomize-then-optimize (Bardsley, Solonen, Haario and Laine, 2014): x minimises a
randomly perturbed objective. Over all of space, that minimiser is an exact draw from the Gaussian
posterior. Over a set, it is the projection of that draw in the norm of the posterior's precision.
"""

from pymc_projected.gibbs.minimise.base import Minimiser
from pymc_projected.gibbs.objective import Objective
from pymc_projected.gibbs.randomness import Randomness, RandomNumbers
from pymc_projected.gibbs.state import Minimum, Parameters, Perturbed
from pymc_projected.gibbs.updates import updates_for
from pymc_projected.solvers.base import State


class Sweep:
    """The sweeps of one chain on one objective."""

    def __init__(self, objective: Objective, numbers: RandomNumbers) -> None:
        self.objective = objective
        self.numbers = numbers
        self.updates = updates_for(objective)

    def run(
        self, number: int, state: State, parameters: Parameters, minimiser: Minimiser
    ) -> tuple[Perturbed, Minimum]:
        """Make the draw of this number, given the x and the parameters of the draw before it."""
        randomness = self.numbers.of(number, self.objective)
        # 1. Draw the parameters given x. These are the paper's steps for λ and δ.
        parameters = self._update(parameters, state, randomness)
        # 2. Randomize: perturb the data and the prior's mean with noise of their own size.
        perturbed = self._perturb(parameters, state, randomness)
        # 3. Optimize: the minimiser over the set is the new x.
        return perturbed, minimiser.minimise(perturbed, state, self.preview)

    def preview(self, number: int, state: State, parameters: Parameters) -> Perturbed:
        """Take the first two steps from a provisional state, so that a minimiser can work ahead."""
        randomness = self.numbers.of(number, self.objective)
        return self._perturb(self._update(parameters, state, randomness), state, randomness)

    def _update(self, parameters: Parameters, state: State, randomness: Randomness) -> Parameters:
        for update in self.updates:
            parameters = update(parameters, state, randomness)
        return parameters

    def _perturb(self, parameters: Parameters, state: State, randomness: Randomness) -> Perturbed:
        objective = self.objective
        losses = [
            family.perturbed_loss(
                term, randomness.variates[index], parameters.latent_weights[index]
            )
            for index, (family, term) in enumerate(objective.family_states(state, parameters))
        ]
        return Perturbed(
            randomness.number,
            objective.version,
            parameters,
            objective.weights(parameters.precisions),
            objective.targets,
            randomness.normals,
            losses,
            objective.balance,
        )
