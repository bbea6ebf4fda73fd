"""The mathematics of the game, as pure functions. The names below are the public interface."""

from controller_service.game.files import load_game
from controller_service.game.incentive import memory_incentive, static_incentive
from controller_service.game.model import Cost, Dynamics, Game, Strategy
from controller_service.game.response import best_response
from controller_service.game.search import Design, Prediction, design, predict
from controller_service.game.team import TeamOptimum, team_optimum
from controller_service.support.errors import InputError

__all__ = [
    "Cost",
    "Design",
    "Dynamics",
    "Game",
    "InputError",
    "Prediction",
    "Strategy",
    "TeamOptimum",
    "best_response",
    "design",
    "load_game",
    "memory_incentive",
    "predict",
    "static_incentive",
    "team_optimum",
]
