# The public names. lazy-loader reads this list, and so do type checkers.
from .elements.public import element as element
from .grid.dual import DualGrid as DualGrid
from .hodge.decomposition import HodgeDecomposition as HodgeDecomposition
from .hodge.decomposition import harmonic_basis as harmonic_basis
from .hodge.decomposition import hodge_decomposition as hodge_decomposition
from .hodge.operators import codifferential as codifferential
from .hodge.operators import exterior_derivative as exterior_derivative
from .hodge.operators import hodge_laplacian as hodge_laplacian
from .io.meshdata import MeshData as MeshData
from .io.probes import Probe as Probe
from .io.probes import sample_slice as sample_slice
from .io.reading import read_mesh as read_mesh
from .io.vtu import TimeSeries as TimeSeries
from .io.vtu import write_vtu as write_vtu
from .mass.inverse import assemble_inverse_mass as assemble_inverse_mass
from .mass.inverse import inverse_mass_operator as inverse_mass_operator
from .mass.inverse import lumped_measure as lumped_measure
from .mass.materials import material as material
from .mass.primal import assemble_mass as assemble_mass
from .mass.projection import project as project
from .maxwell.modes import cavity_modes as cavity_modes
from .maxwell.solver import MaxwellSolver as MaxwellSolver
from .maxwell.sources.pulse import Pulse as Pulse
from .maxwell.sweep import s_parameters as s_parameters
from .maxwell.walls.impedance import Impedance as Impedance
from .maxwell.walls.port import Port as Port
from .maxwell.walls.port import PortSignals as PortSignals
from .poisson.accuracy.refinement import Refinement as Refinement
from .poisson.accuracy.refinement import ToleranceError as ToleranceError
from .poisson.boundaries import Floating as Floating
from .poisson.boundaries import Flux as Flux
from .poisson.boundaries import Potential as Potential
from .poisson.problem import PoissonProblem as PoissonProblem
from .poisson.solution import PoissonSolution as PoissonSolution

__version__: str
