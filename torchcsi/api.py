"""The public names, which `torchcsi` itself hands out. All other modules are internal."""

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.drawing import draw_channels
from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.multipath import multipath_response
from torchcsi.checks import InputError
from torchcsi.comparisons.estimators.plan import sweep
from torchcsi.comparisons.feedback.plan import compare_codecs
from torchcsi.comparisons.network.plan import simulate_network
from torchcsi.datasets.dataset import CsiDataset
from torchcsi.estimators.auto import Auto, Diagnosis, RecoveryWarning
from torchcsi.estimators.base import Estimate
from torchcsi.estimators.baselines.covariance import CovarianceLMMSE
from torchcsi.estimators.baselines.kalman import WhiteKalman
from torchcsi.estimators.baselines.mixture import MixtureLMMSE
from torchcsi.estimators.baselines.oracle import LeastSquares, OracleLMMSE
from torchcsi.estimators.baselines.oracle_kalman import OracleKalman
from torchcsi.estimators.greedy.cosamp import CoSaMP
from torchcsi.estimators.greedy.omp import OMP
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.greedy.unrolled import UnrolledSCoSaMP
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.estimators.tracking.state import TrackerState
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.estimators.uplink import powers_from_uplink
from torchcsi.feedback.autoencoders.autoencoder import Autoencoder
from torchcsi.feedback.codebooks.config import Report, ReportConfig
from torchcsi.feedback.codec import Codec, Payload
from torchcsi.feedback.directions import subband_directions
from torchcsi.feedback.echo.differential import differential
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.schemes import Acquisition, conventional, joint
from torchcsi.feedback.loop.combiner import AntennaCombiner
from torchcsi.feedback.loop.receiver import loop_report
from torchcsi.feedback.loop.station import LoopStation
from torchcsi.feedback.quantisers import ScalarQuantiser, VectorQuantiser
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.feedback.subbands import BandwidthPart
from torchcsi.feedback.trained import load_codec
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.state import load_tracker_state, save_tracker_state
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.link.scheme import Scheme
from torchcsi.metrics.nmse import nmse_db
from torchcsi.metrics.rate import sum_rate
from torchcsi.metrics.sgcs import sgcs
from torchcsi.results.results import Results
from torchcsi.sensing.noise import add_noise, noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Pilots, random_pilots

__all__ = [
    "Acquisition",
    "AngleDelay",
    "AntennaArray",
    "AntennaCombiner",
    "Auto",
    "Autoencoder",
    "BandwidthPart",
    "ChannelFile",
    "ChannelPredictor",
    "CoSaMP",
    "Codec",
    "CovarianceLMMSE",
    "CsiDataset",
    "Decoder",
    "Design",
    "Diagnosis",
    "Encoder",
    "Estimate",
    "InputError",
    "LearnablePilots",
    "LearnedEstimator",
    "LeastSquares",
    "Link",
    "LoopStation",
    "MarkovChannel",
    "MixtureLMMSE",
    "OMP",
    "OracleKalman",
    "OracleLMMSE",
    "Payload",
    "PilotOperator",
    "Pilots",
    "RecoveryWarning",
    "Report",
    "ReportConfig",
    "Results",
    "SCoSaMP",
    "ScalarQuantiser",
    "Scheme",
    "Tracker",
    "TrackerState",
    "UnrolledSCoSaMP",
    "VectorQuantiser",
    "WhiteKalman",
    "add_noise",
    "compare_codecs",
    "conventional",
    "differential",
    "draw_channels",
    "joint",
    "load_codec",
    "load_tracker_state",
    "loop_report",
    "multipath_response",
    "nmse_db",
    "noise_variance",
    "powers_from_uplink",
    "random_pilots",
    "save_tracker_state",
    "sgcs",
    "simulate_network",
    "subband_directions",
    "sum_rate",
    "sweep",
]
