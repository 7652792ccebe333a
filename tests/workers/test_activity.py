"""What a supervisor reads while a solver process writes."""

from app.store.queue.runs import Run
from workers.activity import Activities, Activity


def test_a_line_that_is_half_written_does_not_count(tmp_path):
    activities = Activities(tmp_path)
    run = Run(1, 1, "job", "procurement", 0, 2, 0, "two\nlines", 2, 300.0, 1.0)
    activities.write(7, Activity(run, 0, 302.0))
    activities.write(7, Activity(run, 1, 302.0))
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    assert activities.by_pid() == {7: Activity(run, 1, 302.0)}
    file.write_bytes(whole[:-5])
    assert activities.by_pid() == {7: Activity(run, 0, 302.0)}
    file.write_bytes(whole[:5])
    assert activities.by_pid() == {}
