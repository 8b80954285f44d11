"""Where the names of each released module of this package are now."""

HOPELESS = "hopeless = mmac_ray.tuning.trials:should_prune"
MATERIALS = "Materials = mmac_ray.study.context:StudyContext"
SEAT = "Seat = mmac_ray.execution.pool:ActorSlot"

MOVES = {
    "mmac_ray.cli": ["mmac_ray.cli.commands", "mmac_ray.cli.options", "mmac_ray.cli.script"],
    "mmac_ray.cli.driver": ["STOPS = mmac_ray.cli.event_loop:STOPS"],
    "mmac_ray.cluster": ["mmac_ray.execution.cluster"],
    "mmac_ray.driver": ["mmac_ray.cli.driver", "mmac_ray.cli.event_loop"],
    "mmac_ray.execution.pool": ["mmac_ray.execution.actor", "T = mmac.defenses.base:T", SEAT],
    "mmac_ray.execution.trainer": [
        "LONGEST = mmac.core.checkpoints:LONGEST",
        "WEIGHT_RATE = mmac.core.checkpoints:BYTES_A_SECOND",
    ],
    "mmac_ray.folder": ["mmac_ray.storage.folder"],
    "mmac_ray.jobs": [
        "mmac_ray.execution.dispatcher",
        "Jobs = mmac_ray.execution.dispatcher:Dispatcher",
        "Target = mmac_ray.execution.dispatcher:VictimRef",
    ],
    "mmac_ray.materials": [
        "mmac_ray.study.context",
        MATERIALS,
        "baseline_options = mmac_ray.study.defense_specs:full_options",
    ],
    "mmac_ray.plan": ["mmac_ray.study.plan"],
    "mmac_ray.pool": ["mmac_ray.execution.pool", "T = mmac.defenses.base:T", SEAT],
    "mmac_ray.presets": ["mmac_ray.study.presets", "mmac.defenses.mmac"],
    "mmac_ray.progress": ["mmac_ray.cli.progress"],
    "mmac_ray.pyfunc": ["mmac_ray.tracking.serving", "mmac_ray.tracking.model"],
    "mmac_ray.records": ["mmac_ray.tracking.runs", "mmac_ray.tuning.outcome"],
    "mmac_ray.repairers": [
        "Loaded = mmac.experiments.evaluator:Evaluator",
        "Repairer = mmac_ray.execution.defender:Defender",
    ],
    "mmac_ray.report.findings": ["DEFENSE_NAMES = mmac_ray.storage.results:FIRST_TITLES"],
    "mmac_ray.report.tables": ["mmac_ray.report.table"],
    "mmac_ray.results": ["mmac_ray.storage.results", "mmac_ray.tuning.outcome", "mmac_ray.tuning.rows"],
    "mmac_ray.search": [
        "mmac_ray.tuning.outcome",
        "mmac_ray.tuning.rounds",
        "Assessed = mmac_ray.execution.dispatcher:VictimRef",
        "Searches = mmac_ray.tuning.rounds:Rounds",
    ],
    "mmac_ray.searcher": ["mmac_ray.tuning.searcher"],
    "mmac_ray.space": ["mmac_ray.study.space", "mmac.defenses.mmac"],
    "mmac_ray.startup": ["mmac_ray.execution.startup"],
    "mmac_ray.store": ["mmac_ray.storage.store"],
    "mmac_ray.study": ["mmac_ray.study.schema", "DEFENSES = mmac.defenses:IN_THE_PAPER"],
    "mmac_ray.study.contenders": [
        "mmac_ray.study.defense_specs",
        "Contender = mmac_ray.study.defense_specs:DefenseSpec",
        "contenders = mmac_ray.study.defense_specs:defense_specs",
    ],
    "mmac_ray.study.materials": ["mmac_ray.study.context", MATERIALS],
    "mmac_ray.study_file": ["mmac_ray.study.files"],
    "mmac_ray.sweep": ["mmac_ray.tuning.sweep", "mmac_ray.tuning.outcome"],
    "mmac_ray.tracking": ["mmac_ray.tracking.tracker", "mmac_ray.tracking.database"],
    "mmac_ray.tracking.clerk": ["Clerk = mmac_ray.tracking.logging_process:LoggingProcess"],
    "mmac_ray.trainers": ["mmac_ray.execution.trainer"],
    "mmac_ray.trials": ["mmac_ray.tuning.trials", HOPELESS],
    "mmac_ray.tuning.searcher": ["memorable = mmac_ray.tuning.searcher:truncate_history"],
    "mmac_ray.tuning.trials": [HOPELESS],
    "mmac_ray.worker": ["mmac_ray.execution.worker"],
}
