-- The rows that the first release's `sync` wrote for results/, with only the last point of each series.
INSERT INTO experiments VALUES
(1, 'fixture', 'file:///results/artifacts/fixture', 'active', 1797753313731, 1797753313731, 'default');
INSERT INTO experiment_tags VALUES
('mlflow.experimentKind', 'custom_model_development', 1),
('marginlab.version', '0.1.0', 1),
('marginlab.sweep', 'name = "fixture"
trials = 2
seed = 0
trace = "full"
trial_runs = 0

[[grid]]
problem = [
    "sphere-int",
]
dim = [
    2,
]
optimizer = [
    "elitist-cmawm",
]
budget = [
    "1e5*N",
]

[grid.options]
alpha = [
    "0.25/N",
]

[[grid]]
problem = [
    "code/a4f126cef08856e7/picky.py:problem",
]
optimizer = [
    "elitist-cmawm",
]
budget = [
    4,
]

[grid.options]
', 1);
INSERT INTO runs VALUES
('88f801bf8a0f4265b89d7a8cd9448521', 'alpha=0.25/N budget=1e5*N sphere-int', 'UNKNOWN', '', '', 'unknown', 'FINISHED', 1797753313759, 1797753313880, '', 'active', 'file:///results/artifacts/fixture/88f801bf8a0f4265b89d7a8cd9448521/artifacts', 1, NULL),
('a37e75bf45814e6b95f8f2facf9ff77d', 'budget=4 picky.py:problem', 'UNKNOWN', '', '', 'unknown', 'FAILED', 1797753313886, 1797753313930, '', 'active', 'file:///results/artifacts/fixture/a37e75bf45814e6b95f8f2facf9ff77d/artifacts', 1, NULL);
INSERT INTO tags VALUES
('marginlab.key', '54d169d7d211a824', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.kind', 'cell', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.version', '0.1.0', '88f801bf8a0f4265b89d7a8cd9448521'),
('mlflow.runName', 'alpha=0.25/N budget=1e5*N sphere-int', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.current', 'true', '88f801bf8a0f4265b89d7a8cd9448521'),
('mlflow.runColor', '#0072b2', '88f801bf8a0f4265b89d7a8cd9448521'),
('written.alpha', '0.25/N', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.state', '2-018b88f6d4733f36', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.trial_runs', '0', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.definition', '62b04a9e310131ff', '88f801bf8a0f4265b89d7a8cd9448521'),
('marginlab.key', '4b5984a79e049ac4', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('marginlab.kind', 'cell', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('marginlab.version', '0.1.0', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('mlflow.runName', 'budget=4 picky.py:problem', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('marginlab.current', 'true', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('mlflow.runColor', '#d55e00', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('marginlab.state', '1-67b710b9a90c7212', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('marginlab.trial_runs', '0', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('marginlab.definition', '62b04a9e310131ff', 'a37e75bf45814e6b95f8f2facf9ff77d');
INSERT INTO params VALUES
('problem', 'sphere-int', '88f801bf8a0f4265b89d7a8cd9448521'),
('dim', '2', '88f801bf8a0f4265b89d7a8cd9448521'),
('optimizer', 'elitist-cmawm', '88f801bf8a0f4265b89d7a8cd9448521'),
('budget', '200000', '88f801bf8a0f4265b89d7a8cd9448521'),
('target', '1e-10', '88f801bf8a0f4265b89d7a8cd9448521'),
('seed', '0', '88f801bf8a0f4265b89d7a8cd9448521'),
('alpha', '0.125', '88f801bf8a0f4265b89d7a8cd9448521'),
('sigma0', '1.0', '88f801bf8a0f4265b89d7a8cd9448521'),
('damping', '2.0', '88f801bf8a0f4265b89d7a8cd9448521'),
('p_target', '0.18181818181818182', '88f801bf8a0f4265b89d7a8cd9448521'),
('c_p', '0.08333333333333333', '88f801bf8a0f4265b89d7a8cd9448521'),
('c_c', '0.5', '88f801bf8a0f4265b89d7a8cd9448521'),
('c_1', '0.2', '88f801bf8a0f4265b89d7a8cd9448521'),
('p_thresh', '0.44', '88f801bf8a0f4265b89d7a8cd9448521'),
('discretize_mean', 'true', '88f801bf8a0f4265b89d7a8cd9448521'),
('postprocess', 'false', '88f801bf8a0f4265b89d7a8cd9448521'),
('edge_margin', 'pin', '88f801bf8a0f4265b89d7a8cd9448521'),
('ties', 'success', '88f801bf8a0f4265b89d7a8cd9448521'),
('problem', 'picky.py:problem', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('dim', '2', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('optimizer', 'elitist-cmawm', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('budget', '4', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('seed', '0', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('problem_code', 'a4f126cef08856e7', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('alpha', '0.3333333333333333', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('sigma0', '1.0', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('damping', '2.0', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('p_target', '0.18181818181818182', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('c_p', '0.08333333333333333', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('c_c', '0.5', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('c_1', '0.2', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('p_thresh', '0.44', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('discretize_mean', 'true', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('postprocess', 'false', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('edge_margin', 'pin', 'a37e75bf45814e6b95f8f2facf9ff77d'),
('ties', 'success', 'a37e75bf45814e6b95f8f2facf9ff77d');
INSERT INTO latest_metrics VALUES
('trials', 2.0, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('successes', 2.0, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('success_rate', 1.0, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('evals_q1', 152.25, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('evals_median', 157.5, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('evals_q3', 162.75, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('ert', 157.5, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('best_f_q1', 2.83081503414727538936e-11, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('best_f_median', 3.29969980150961e-11, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('best_f_q3', 3.76858456887194380501e-11, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('targets_reached', 1.0, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('failed', 0.0, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('missing', 0.0, 1797753313796, 0, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('f_q1', 2.83081503414727538936e-11, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('log10_f/q1', -1.05480885065704317322e+01, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('f_median', 3.29969980150961e-11, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('log10_f/median', -1.04815255693579452152e+01, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('f_q3', 3.76858456887194380501e-11, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('log10_f/q3', -1.0423821734503288638e+01, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('log10_sigma_median', -3.16412715858345450214e+00, 1797753313796, 168, 0, '88f801bf8a0f4265b89d7a8cd9448521'),
('trials', 1.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('successes', 0.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('best_f_q1', 3.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('best_f_median', 3.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('best_f_q3', 3.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('failed', 1.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('missing', 0.0, 1797753313900, 0, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('f_q1', 3.0, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('log10_f/q1', 4.77121254719662435395e-01, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('f_median', 3.0, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('log10_f/median', 4.77121254719662435395e-01, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('f_q3', 3.0, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('log10_f/q3', 4.77121254719662435395e-01, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d'),
('log10_sigma_median', 3.81599414558124044871e-02, 1797753313900, 4, 0, 'a37e75bf45814e6b95f8f2facf9ff77d');
INSERT INTO metrics (key, value, timestamp, step, run_uuid) SELECT key, value, timestamp, step, run_uuid FROM latest_metrics;
