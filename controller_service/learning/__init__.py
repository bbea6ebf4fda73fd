"""Learning from samples alone. The names below are the public interface."""

from controller_service.learning.qlearning import (
    LearnedIncentive,
    LearnedTeam,
    LearningReport,
    learn_incentive,
    learn_team,
)
from controller_service.learning.samples import Samples

__all__ = ["LearnedIncentive", "LearnedTeam", "LearningReport", "Samples", "learn_incentive", "learn_team"]
