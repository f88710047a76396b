from agent.service_command import run_alone
from alice.service import command

run_alone(command)
