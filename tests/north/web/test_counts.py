"""The counts follow events, so they are checked against a count of the whole table."""

import asyncio
from random import Random

import pytest

from gateway.mapping.site import Device
from gateway.model import Quality, Tag
from gateway.north.web import counts, time_slices
from gateway.north.web.counts import Count, SiteCounter

pytestmark = pytest.mark.looptime


def device(name, size):
    return Device(name, "toy", tags=tuple(Tag(f"t{n}", f"S{n}", high=50) for n in range(size)))


def counted_afresh(plant, names):
    count = Count()
    for name in names:
        count.add_tags(list(plant.devices[name].tags.values()))
        for alarm in plant.alarms.of(name):
            count.add_alarm(alarm)
    return count


@pytest.mark.parametrize("seed", range(5))
async def test_they_stay_true_whatever_happens_between_and_during_counts(plant, monkeypatch, seed):
    monkeypatch.setattr(counts, "TAGS_AT_ONCE", 1)
    monkeypatch.setattr(time_slices, "SLICE", -1)
    random, counter, feeds = Random(seed), SiteCounter(plant), {}

    def change_something():
        name = random.choice("abc")
        if (luck := random.random()) < 0.1 or name not in feeds:
            feeds[name] = plant.attach("line", device(name, random.randrange(4)))
        elif luck < 0.15:
            del feeds[name]
            plant.retire(name)
        elif luck < 0.2:
            feeds[name].set_status(random.random() < 0.5)
        elif luck < 0.35:
            feeds[name].fail([f"S{random.randrange(3)}"], "refused", random.choice([Quality.BAD, Quality.UNCERTAIN]))
        else:
            feeds[name].publish([(f"S{n}", random.uniform(0, 100)) for n in range(3)])

    with counter:
        for _ in range(200):
            counting = asyncio.create_task(counter.counts())
            for _ in range(random.randrange(8)):
                change_something()
                await asyncio.sleep(0)
            if random.random() < 0.2:
                counting.cancel()
            await asyncio.wait([counting])
            found = await counter.counts()
            assert found.devices == {name: counted_afresh(plant, [name]) for name in plant.devices}
            assert found.site == counted_afresh(plant, plant.devices)
