"""Extended-object tracking with the CPHD filter, in JAX.

The names here are the public interface. Everything else is private and may change.
"""

from etcphd.compiling import jit as jit
from etcphd.counts.base import AbstractCount as AbstractCount
from etcphd.counts.families import Binomial as Binomial
from etcphd.counts.families import NegativeBinomial as NegativeBinomial
from etcphd.counts.families import Poisson as Poisson
from etcphd.counts.generating import GeneratingFunction as GeneratingFunction
from etcphd.counts.tables import CountTable as CountTable
from etcphd.densities.gaussian import Gaussian as Gaussian
from etcphd.densities.ggiw import GGIW as GGIW
from etcphd.densities.mixed import Mixed as Mixed
from etcphd.densities.particles import Cloud as Cloud
from etcphd.densities.particles import Particles as Particles
from etcphd.errors import EtcphdError as EtcphdError
from etcphd.errors import InputError as InputError
from etcphd.errors import ScanError as ScanError
from etcphd.filtering.corrector import Correction as Correction
from etcphd.filtering.corrector import correct as correct
from etcphd.filtering.intensity import Capacity as Capacity
from etcphd.filtering.intensity import Intensity as Intensity
from etcphd.filtering.live import LiveTracker as LiveTracker
from etcphd.filtering.live import Result as Result
from etcphd.filtering.live import track as track
from etcphd.filtering.predictor import State as State
from etcphd.filtering.predictor import init as init
from etcphd.filtering.recording import Recording as Recording
from etcphd.filtering.recursion import Estimate as Estimate
from etcphd.filtering.recursion import run as run
from etcphd.filtering.recursion import step as step
from etcphd.filtering.reduction import Reduction as Reduction
from etcphd.filtering.scan import Scan as Scan
from etcphd.filtering.scan import pad as pad
from etcphd.filtering.tracker import Tracker as Tracker
from etcphd.filtering.tracks import Tracks as Tracks
from etcphd.io.config import load_config as load_config
from etcphd.io.config import save_config as save_config
from etcphd.io.scans import read_scans as read_scans
from etcphd.io.scans import stream_scans as stream_scans
from etcphd.io.scenes import load_scene as load_scene
from etcphd.io.tracks import read_tracks as read_tracks
from etcphd.models.birth import Birth as Birth
from etcphd.models.clutter import Clumps as Clumps
from etcphd.models.clutter import Clutter as Clutter
from etcphd.models.motion import AbstractMotion as AbstractMotion
from etcphd.models.motion import ConstantAcceleration as ConstantAcceleration
from etcphd.models.motion import ConstantVelocity as ConstantVelocity
from etcphd.models.motion import CoordinatedTurn as CoordinatedTurn
from etcphd.models.motion import FunctionMotion as FunctionMotion
from etcphd.models.sensors import AbstractSensor as AbstractSensor
from etcphd.models.sensors import CartesianSensor as CartesianSensor
from etcphd.models.sensors import FunctionSensor as FunctionSensor
from etcphd.models.sensors import RangeBearingSensor as RangeBearingSensor
from etcphd.models.sensors import RangeFalloff as RangeFalloff
from etcphd.models.spatial import FieldOfView as FieldOfView
from etcphd.models.spatial import FunctionDensity as FunctionDensity
from etcphd.models.spatial import GridDensity as GridDensity
from etcphd.models.spatial import MixtureDensity as MixtureDensity
from etcphd.models.spatial import Region as Region
from etcphd.parameters import set_parameters as set_parameters
from etcphd.partitions.cumulant import Cumulant as Cumulant
from etcphd.partitions.distance import DistancePartitioning as DistancePartitioning
from etcphd.partitions.segments import Segments as Segments
from etcphd.partitions.subsets import Subsets as Subsets
from etcphd.status import Status as Status
from etcphd.studies.scene import Scene as Scene
from etcphd.studies.scene import ScriptedObject as ScriptedObject
from etcphd.studies.simulator import Truth as Truth
from etcphd.studies.simulator import simulate as simulate
from etcphd.studies.simulator import simulate_recording as simulate_recording

__version__ = "0.1.0"
